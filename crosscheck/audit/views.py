"""An audit as text."""

from rich.console import RenderableType

from crosscheck.audit.generated.records import Trial, summary
from crosscheck.audit.records import INTERVAL, Audit, Rate
from crosscheck.rendering.terminal import rendered, text_table
from crosscheck.results.wording import counted, percent, size
from levysde.support.text import printable


def _rate(rate: Rate) -> str:
    return f"{rate.count:,} ({100 * rate.low:.2f}-{100 * rate.high:.2f}%)"


def _finding(trial: Trial) -> str:
    """What kept a generated problem from being cleanly confirmed."""
    parts: list[str] = ["wrongly confirmed" if trial.wrongly_confirmed else trial.outcome]
    if trial.rothe_missed:
        parts.append(f"Rothe is off by {trial.rothe_ratio:.3g} times its bar")
    if trial.montecarlo_missed:
        parts.append(f"Monte Carlo is off by {trial.montecarlo_ratio:.3g} times its band")
    return printable("; ".join([*parts, *(trial.message or "").splitlines()]))


def _generated(trials: tuple[Trial, ...]) -> list[RenderableType]:
    outcomes = ["all", "conf.", "inc.", "refuted", "refused", "crash"]
    headings = [*outcomes, "Rothe\nmiss", "MC\nmiss", "wrong\nconf."]
    rows = [[kind, *(f"{count:,}" for count in counts.values())] for kind, counts in summary(trials).items()]
    items: list[RenderableType] = [
        "Generated problems (conf.: confirmed, inc.: inconclusive, MC: Monte Carlo)",
        text_table(["kind"], headings, rows),
    ]
    if findings := [[trial.name, _finding(trial)] for trial in trials if not trial.clean]:
        items += ["Not cleanly confirmed", text_table(["problem", "finding"], [], findings)]
    return items


def conclusion(audit: Audit) -> str:
    if not audit.passed:
        causes = ["a rate is above 1 - confidence"]
        if audit.calibrations or audit.detections:
            causes += ["a fault was not caught", "its sound control was not confirmed"]
        if audit.trials:
            causes += ["Rothe's bar missed", "a problem was wrongly confirmed, was refused or crashed"]
        names = printable(", ".join(audit.failures))
        return f"The audit failed on {names}: {', '.join(causes[:-1])}, or {causes[-1]}."
    findings = []
    if audit.calibrations or audit.trials:
        findings.append("no rate is shown to exceed 1 - confidence")
    if audit.detections:
        findings.append("every planted fault is caught")
    if audit.trials:
        findings.append("no generated problem is wrongly confirmed")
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
            text_table(["case"], headings, rows),
        ]
    if audit.detections:
        rows = [
            [d.description, d.side, d.verdict, d.control, *map(size, (d.distance, d.band, d.tolerance))]
            for d in audit.detections
        ]
        words = ["fault", "side", "verdict", "without it"]
        items += ["Planted faults", text_table(words, ["distance", "band", "tolerance"], rows)]
    if audit.trials:
        items += _generated(audit.trials)
    return rendered(*items, conclusion(audit), styled=styled)
