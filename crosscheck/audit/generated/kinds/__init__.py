"""The kinds of generated problem. Each is a function of the random draws and the number of steps."""

from collections.abc import Callable

from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.kinds import (
    affine,
    chains,
    claims,
    combined,
    degenerate,
    events,
    fourier,
    manufactured,
    oscillation,
    passage,
    slanted,
    transformed,
    twins,
)
from crosscheck.audit.generated.model import Model, Twins

GENERAL = "general"

# The kinds of a series take turns. So a kind that joined one would change what its numbers stand for.
SERIES: dict[str, tuple[Callable[[Draws, int], Model | Twins], ...]] = {
    "generated": (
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
    ),
    GENERAL: (
        claims.short_rate,
        claims.exit_time,
        claims.deficit_at_ruin,
        events.self_exciting,
        events.birth_death,
        events.fixed_jumps,
        fourier.marked_wave,
        fourier.periodic,
        manufactured.manufactured,
        combined.clock,
        combined.limit_alone,
        fourier.joint_jumps,
        combined.box,
        manufactured.manufactured_plane,
    ),
    "plane": (slanted.plane_stable, slanted.plane_spread, chains.plane_langevin, chains.plane_average),
    "cube": (fourier.cube_wave, chains.cube_langevin, chains.cube_average, combined.cube_box),
}
KINDS = {kind.__name__: kind for kinds in SERIES.values() for kind in kinds}
