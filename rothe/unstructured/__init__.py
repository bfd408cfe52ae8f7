"""The generator on a DOLFINx user's own mesh of intervals or triangles."""

from typing import Any

from levysde import SDE, CaseError
from levysde.errors import quote
from levysde.formula.scope import TIME
from levysde.model.event import Event
from levysde.model.terms import Drift, Noise
from levysde.support.validation import REAL
from rothe.backend.requirement import require_dolfinx


def assemble_generator(sde: SDE, V: Any, *, t: float | None = None) -> Any:
    """The matrix of ∫ v A_Y u dx as a PETSc `Mat`, with a row for each v and a column for each u in V.

    A_Y is the generator of the SDE, with its drift, its drivers and its jump events. Outside the mesh
    u = 0, so a path that jumps out is killed, and one that jumps over a hole is not. For Brownian motion
    the result is the stiffness matrix times -sigma²/2.

    No boundary condition is imposed: replace the rows of the boundary's nodes as usual. Where they are
    left, the Brownian part reflects. Jumps of infinite variation need u = 0 on the boundary, since the
    integral diverges otherwise.

    Under MPI all ranks of the mesh make this call. Each assembles the rows of its own cells, and holds the
    vertices of all cells. A driver couples each cell to those on a line through it, so the cost for N cells
    is O(N²) on intervals and about O(N^1.5) on triangles.

    Args:
        sde: an equation with as many states as the mesh has dimensions.
        V: a `dolfinx.fem.FunctionSpace` of scalar, continuous Lagrange elements of any degree, on
            intervals or straight triangles.
        t: the calendar time, which is needed if the equation reads it.
    """
    require_dolfinx("assemble_generator")
    from rothe.unstructured.assembly import generator_matrix

    if not isinstance(sde, SDE):
        raise CaseError(f"sde must be an SDE, such as case.sde, not {quote(sde)}.")
    dynamics = sde.dynamics
    dynamics.require_only(Drift, Noise, Event, method="assemble_generator")
    if t is None and (timed := [function for function in dynamics.functions if TIME in function.inputs]):
        raise CaseError(f"{timed[0].key} reads the time. Give it, as in assemble_generator(sde, V, t=0.5).")
    return generator_matrix(dynamics if t is None else dynamics.frozen(REAL("t", t)), V)
