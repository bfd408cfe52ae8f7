"""A rule with few jump sizes, for where every size costs an evaluation of u at every point."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from levysde.drivers.measure import JumpSide
from levysde.model.terms import Noise
from levysde.support.arrays import Array
from levysde.support.quadrature import interval_rule, measure_rule
from rothe.fem import Mesh, Setting
from rothe.fem.jump_quadrature import JumpQuadrature

_NODES, _RARE_NODES = 4, 2  # on a piece of a panel, and on a rare one
_FINE_NODES = 10  # of the rule from which those are derived: it must get their eight moments right
_RARE = 30  # times the negligible chance: such a piece need only be right to a thirtieth
_MOST_PIECES, _DROPPED = 64, 100  # so a panel's dropped pieces together are still negligible
_PANEL_RATIO = 3.0  # of its ends: on wider panels a power-law density is no longer near a polynomial
_FIRST_LENGTH, _SHRINKING = 6, 0.6  # of the pieces, in spreads of the driver; see `coarse_rule`
_CELL_PIECES = 0.25  # for each cell that a panel lands in, at order 0; order 2 has 3 nodes a cell
_LOOSEST = 1e-3  # of the payoff's scale: at a looser accuracy the rule would lose the shape of the tails


def coarse_rule(setting: Setting, noise: Noise, order: int, mesh: Mesh) -> JumpQuadrature:
    """A positive Gauss rule for a noise's Lévy measure, on geometric panels beyond a radius r.

    Below r, let m_k be the k-th moment of one side of the measure. One jump of size m₄/m₃ at the rate
    m₃⁴/m₄³, with the Brownian variance m₂ - m₃²/m₄, matches m₂, m₃ and m₄ (a Gauss-Radau rule for z²ν).

    Each quadrature order is meant to be ten or more times as accurate as the last in all three of its
    errors, so that the change between two orders measures the error. The negligible chance falls tenfold.
    r starts at the driver's spread and halves, which divides the unmatched fifth moment by 8 to 32. A
    piece starts six spreads long, the whole width of a bell curve, and shrinks by 0.6: the error of four
    nodes goes with the eighth power of the length, and 0.6⁸ = 1/60.
    """
    driver, spread = noise.driver, noise.driver.spread(setting.query.horizon) or 1.0
    radius, length = spread * 2.0**-order, _FIRST_LENGTH * spread * _SHRINKING**order
    negligible = min(setting.accuracy / setting.scale, _LOOSEST) * 10.0 ** (-1 - order)
    most = partial(_most_pieces, setting, noise, mesh, _CELL_PIECES / _SHRINKING**order)
    variance, jumps = driver.sigma**2, [np.empty((2, 0))]
    for side in driver.tilted_sides(setting.tilt(noise)):
        second, third, fourth = (float(side.moment(k, 0, radius)) for k in (2, 3, 4))
        pieces = _pieces(setting, noise, side, radius, length, negligible, most)
        if fourth > 1e-200:
            size = fourth / third
            pieces.append((np.array([size]), np.array([third / size**3])))
            variance += max(second - third / size, 0)
        jumps += [np.array([side.sign * z, w]) for z, w in pieces]
    z, w = np.hstack(jumps)
    return JumpQuadrature(np.sort(z), w[np.argsort(z)], variance, driver.truncated_drift(radius), radius)


def _most_pieces(
    setting: Setting, noise: Noise, mesh: Mesh, per_cell: float, low: float, high: float, excess: float
) -> float:
    """The most that are of use in the panel from `low` to `high`, whose chance is `excess` times negligible.

    A far panel is too wide to resolve and too rare to need it, so it gets √excess/_RARE pieces at most. The
    jumps from a cell need only a share of those: the chance to be in that cell. Nor do they need more than so
    many `per_cell` that they land in, unless a barrier puts a rebate where there are no cells.
    """
    useful, most = math.sqrt(excess) / _RARE, 0.0
    if setting.query.claim.has_barrier:
        return useful
    for axis, (edges, gain) in enumerate(zip(mesh.edges, setting.gain(noise), strict=True)):
        ends = (edges[:-1] + edges[1:]) / 2 + gain * np.array([[low, -high], [high, -low]])[..., None]
        landed = per_cell * (np.ptp(edges.searchsorted(ends), axis=0) + 1)
        most = max(most, np.minimum(landed, useful * mesh.chance(setting.whole, axis)).max())
    return most


def _pieces(
    setting: Setting,
    noise: Noise,
    side: JumpSide,
    radius: float,
    length: float,
    negligible: float,
    most: Callable[[float, float, float], float],
) -> list[tuple[Array, Array]]:
    """Gauss rules (sizes, rates) for the jumps beyond the radius, which resolve features of that length.

    The chance of a set of jumps is T ∫ exp(tilt·z) (1 + z/length)^power ν(dz), so that it allows for the
    payoff's growth. The outer panels whose total chance is negligible are left out. A piece's error goes
    like its chance times its width to the power 2·_NODES, which gives the number of pieces in a panel, up
    to the `most`.
    """
    tilt = setting.tilt(noise)

    def fine(low: float, high: float) -> tuple[Array, Array]:
        cuts = np.union1d([low, high], side.edges[(low < side.edges) & (side.edges < high)])
        z, w = (part.ravel() for part in interval_rule(cuts[:-1], cuts[1:], _FINE_NODES))
        return z, w * side.density(z)

    def chance(z: Array, w: Array) -> float:
        growth = tilt * z + setting.power * np.log1p(z / length)
        return setting.query.horizon * float(w @ np.exp(np.minimum(growth, 600)))  # exp(710) overflows

    count = math.ceil(math.log(max(side.edges[-1] / radius, 1), _PANEL_RATIO))
    panels = list(pairwise(np.minimum(radius * _PANEL_RATIO ** np.arange(count + 1), side.edges[-1])))
    chances = np.array([chance(*fine(*panel)) for panel in panels])
    kept = np.count_nonzero(np.cumsum(chances[::-1]) > negligible)
    pieces = []
    for (low, high), share in zip(panels[:kept], chances, strict=False):
        wanted = (high - low) / length * min(share, 1) ** (1 / (2 * _NODES))
        count = math.ceil(min(wanted, most(low, high, share / negligible), _MOST_PIECES))
        for z, w in (fine(*piece) for piece in pairwise(np.linspace(low, high, count + 1))):
            if chance(z, w) > negligible / _DROPPED:
                pieces.append(
                    measure_rule(z, w, _NODES if chance(z, w) > _RARE * negligible else _RARE_NODES)
                )
    return pieces
