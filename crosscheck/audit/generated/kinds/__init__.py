"""The kinds of generated problem. Each is a function of the random draws and the number of steps."""

from collections.abc import Callable

from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.kinds import affine, degenerate, oscillation, passage, transformed, twins
from crosscheck.audit.generated.model import Model, Twins

KINDS: dict[str, Callable[[Draws, int], Model | Twins]] = {
    kind.__name__: kind
    for kind in (
        affine.levy_ou,
        affine.cir,
        affine.jacobi,
        affine.stochastic_exponential,
        transformed.transformed_ou,
        transformed.logistic,
        transformed.three_halves,
        transformed.bessel,
        passage.brownian_passage,
        passage.exponential_claims,
        oscillation.phase,
        oscillation.rotation,
        oscillation.window,
        degenerate.cir_killed,
        degenerate.cev_killed,
        degenerate.absorbed,
        twins.twin_units,
        twins.twin_log,
        twins.twin_split,
        twins.twin_drift,
    )
}
