"""An audit as text."""

from rich import box
from rich.console import RenderableType
from rich.table import Table

from crosscheck.audit.records import INTERVAL, Audit, Rate
from crosscheck.rendering.streams import rendered
from crosscheck.wording import counted, percent, size
from levysde.text import printable


def _rate(rate: Rate) -> str:
    return f"{rate.count:,} ({100 * rate.low:.2f}-{100 * rate.high:.2f}%)"


def _table(words: list[str], numbers: list[str], rows: list[list[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in (*words, *numbers):
        table.add_column(heading, justify="right" if heading in numbers else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def conclusion(audit: Audit) -> str:
    if not audit.passed:
        return (
            f"The audit failed on {printable(', '.join(audit.failures))}: a rate is above 1 - confidence, "
            "a fault was not refuted, or its sound control was not confirmed."
        )
    findings = []
    if audit.calibrations:
        findings.append("no rate is shown to exceed 1 - confidence")
    if audit.detections:
        findings.append("every planted fault is refuted")
    few = any(Rate.of(0, part.seeds).high > part.allowed for part in audit.calibrations)
    caveat = " These are too few seeds to show that a rate is below it: raise --seeds." if few else ""
    return f"The audit passed: {', and '.join(findings)}.{caveat}"


def text(audit: Audit, *, styled: bool = False) -> str:
    items: list[RenderableType] = []
    if audit.calibrations:
        rows = [
            [printable(c.name), f"{c.rows:,}", percent(c.allowed), f"{c.confirmed:,}", *map(_rate, c.rates)]
            for c in audit.calibrations
        ]
        headings = ["rows", "allowed", "confirmed", "false refutations", "wrong confirmations", "band misses"]
        seeds = counted(audit.calibrations[0].seeds, "seed")
        items += [
            f"Counts over {seeds}, with {percent(INTERVAL)} intervals",
            _table(["case"], headings, rows),
        ]
    if audit.detections:
        rows = [
            [d.description, d.side, d.verdict, d.control, *map(size, (d.distance, d.band, d.tolerance))]
            for d in audit.detections
        ]
        words = ["fault", "side", "verdict", "without it"]
        items += ["Planted faults", _table(words, ["distance", "band", "tolerance"], rows)]
    return rendered(*items, conclusion(audit), styled=styled)
