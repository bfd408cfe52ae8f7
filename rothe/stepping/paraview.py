"""The iterates as a series of VTK rectilinear grids, which ParaView opens as one animation."""

from base64 import b64encode
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from levysde import SetupError
from levysde.support.arrays import Array
from levysde.support.files import write_atomically
from levysde.support.text import printable
from rothe.stepping.iterates import Iterates
from rothe.stepping.nodal import values_at


def _file(kind: str, **attributes: str) -> tuple[Element, Element]:
    root = Element("VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64")
    return root, SubElement(root, kind, attributes)


def _add_array(parent: Element, name: str, values: Array) -> None:
    data = values.astype("<f8").tobytes(order="F")
    array = SubElement(parent, "DataArray", type="Float64", Name=name, format="binary")
    array.text = b64encode(len(data).to_bytes(8, "little") + data).decode()


def write_series(iterates: Iterates, folder: Path) -> Path:
    """A file for each reported step, with u at the elements' nodes, and their index at the times E t_i.

    A case with no steps has the payoff and the limit.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        name = printable(str(folder))
        raise SetupError(f"{name} cannot be made: {error.strerror}. Choose another.") from None
    query, space = iterates.setting.query, iterates.space
    axes = [space.axis_nodes(k) if k < space.states else np.zeros(1) for k in range(3)]
    extent = " ".join(f"0 {len(nodes) - 1}" for nodes in axes)
    index, collection = _file("Collection")
    for step in (0, *(query.reported_steps or [None])):
        root, grid = _file("RectilinearGrid", WholeExtent=extent)
        piece = SubElement(grid, "Piece", Extent=extent)
        values = values_at(iterates, step, space.nodes).reshape(space.shape)
        _add_array(SubElement(piece, "PointData", Scalars="u"), "u", values)
        coordinates = SubElement(piece, "Coordinates")
        for k, nodes in enumerate(axes):
            _add_array(coordinates, f"y{k + 1}", nodes)
        name, time = (
            ("u_limit.vtr", query.horizon) if step is None else (f"u_{step:06d}.vtr", step / query.rate)
        )
        write_atomically(folder / name, tostring(root, xml_declaration=True))
        SubElement(collection, "DataSet", timestep=repr(time), file=name)
    write_atomically(folder / "u.pvd", tostring(index, xml_declaration=True))
    return folder / "u.pvd"
