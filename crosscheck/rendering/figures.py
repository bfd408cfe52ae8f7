"""Figures in the project's style, for pages and for papers."""

import base64
import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import matplotlib as mpl
from matplotlib.axis import Axis
from matplotlib.backends import backend_svg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from crosscheck.results.result import Result
from levysde import SetupError
from levysde.support.files import write_atomically
from levysde.support.text import printable

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
INK, GREY, PALE, RED = "#1c2330", "#667085", "#dce6f2", "#b42318"

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.7,
    "axes.titlesize": 9,
    "axes.titley": 1.0,
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
    "font.size": 8.5,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
    "svg.fonttype": "none",
    "svg.hashsalt": "levy-crosscheck",
    "text.color": INK,
    "text.parse_math": False,
    "xtick.color": GREY,
    "ytick.color": GREY,
}
_UNDATED = {"svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Picture:
    """A finished figure: `svg` for a page, and `files` by format."""

    name: str
    caption: str
    svg: bytes
    files: dict[str, bytes]

    @property
    def uri(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()

    def save(self, folder: Path) -> None:
        for kind, content in self.files.items():
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise SetupError(
                    f"{printable(str(folder))} cannot be made: {error.strerror}. Move it."
                ) from None
            write_atomically(folder / f"{self.name}.{kind}", content)


def draw(
    name: str,
    caption: str,
    paint: Callable[[Figure], object],
    *,
    formats: Sequence[str] = ("svg",),
    size: tuple[float, float] = (7.6, 3.0),
    layout: Literal["constrained"] | None = "constrained",
) -> Picture:
    """The figure that `paint` fills, whatever the user's own Matplotlib settings are.

    Text is never read as TeX unless it is given `parse_math=True`; use `log_axis` for logarithmic
    scales. `size` is in inches. Without a `layout` the margins are `paint`'s, and drawing takes half as long.
    """
    defaults = {key: value for key, value in dict.items(mpl.rcParamsDefault) if not key.startswith("backend")}
    with mpl.rc_context():
        dict.update(mpl.rcParams, defaults)
        mpl.rcParams.update(_STYLE)
        figure = Figure(size, layout=layout)
        backend_svg.FigureCanvasSVG(figure)
        paint(figure)
        made = {kind: _exported(figure, kind) for kind in {"svg", *formats}}
    return Picture(name, caption, made["svg"], {kind: made[kind] for kind in formats})


def _exported(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, metadata=_UNDATED.get(kind))
    return buffer.getvalue()


def subscript(number: int) -> str:
    return str(number).translate(_SUBSCRIPTS)


def axis_name(result: Result, axis: int) -> str:
    """A state's name, as the label of an axis."""
    name = result.statement.names[axis]
    return f"y{subscript(axis + 1)}" if name == f"y{axis + 1}" else printable(name)


def _power_label(value: float, _: object) -> str:
    exponent = math.floor(math.log10(value) + 1e-9)
    if -2 <= exponent <= 3:
        return f"{value:g}"
    mantissa = f"{value / 10**exponent:.2g}·".removeprefix("1·")
    return f"{mantissa}10{str(exponent).translate(_SUPERSCRIPTS)}"


def log_axis(axis: Axis, base: float = 10) -> None:
    """Make an axis logarithmic, with labels in plain text. Call it once the data are drawn."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    low, high = axis.get_data_interval()
    narrow = base == 10 and 0 < high < 30 * low
    axis.set_major_locator(LogLocator(base, subs=(1, 2, 5) if narrow else (1,), numticks=7))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(_power_label if base == 10 else lambda value, _: f"{value:g}"))
