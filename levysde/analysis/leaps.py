"""How far a jump event carries paths along a ray. Places are sign·y, so outward is up."""

import math
from dataclasses import dataclass

import numpy as np

from levysde.model.event import Event
from levysde.model.problem import Query
from levysde.support.arrays import Array, Indices

# Of Chernoff's bound, in units of the largest jump that counts. The small ones serve very frequent events.
_SLOPES = np.append(np.geomspace(1e-9, 0.01, 8), np.geomspace(0.03, 60, 12))
_NEVER = 1e-13  # events in a horizon: so few do not count as crossing a wall
_MARGIN = 1e-3  # of a move, for each decade
_STEPS_IN_OCTAVE = 8  # sizes are rounded up to these, so that most places share one bound


def _distinct(rows: Array) -> tuple[Array, Indices]:
    """The rows without repeats of the one before, and each row's place among those."""
    fresh = np.append(True, (rows[1:] != rows[:-1]).any(1))
    return rows[fresh], fresh.cumsum() - 1


@dataclass(frozen=True, eq=False)
class Leaps:
    """An event at each of the rising `places`, at the worst of the other states and of the times.

    `moves` has the axes (place, atom), for the atoms' `chances`, and `rates` the axes (least or most, place).
    """

    places: Array
    moves: Array
    chances: Array
    rates: Array

    @classmethod
    def of(cls, event: Event, axis: int, sign: int, y: Array, t: Array) -> "Leaps":
        """From lines of states y, with axes (state, line, place), each at its own time t.

        Only the lines are followed on which the event starts out most and least frequent, and largest.
        """
        rates, chances = event.probe_rate(y, t=t), event.rough_rule[1]
        first = np.log1p(np.abs(event.rough_moves(y[..., 0], t=t[:, 0])[axis])) @ chances
        lines = np.unique([rates[:, 0].argmax(), rates[:, 0].argmin(), first.argmax(), first.argmin()])
        moves = (sign * event.rough_moves(y[:, lines], t=t[lines])[axis]).max(0)
        return cls(sign * y[axis, 0], moves, chances, np.array([rates.min(0), rates.max(0)]))

    def landings(self, horizon: float) -> Array:
        """The farthest that one event gets from each place."""
        counted = np.outer(self.rates[1] * horizon, self.chances) > _NEVER
        return self.places + (self.moves * counted).max(1)

    def farthest(self, reached: Array, horizon: float, decades: Array) -> Array:
        """For each chance 10^-decade, how far one event gets from places that have the chances `reached`.

        The ends keep a margin that grows with the decade, so that a landing place itself is inside.
        """
        order = np.argsort(-self.moves, axis=1)
        moves, tails = np.take_along_axis(self.moves, order, axis=1), self.chances[order].cumsum(1)
        chances = (reached[:, None] * np.minimum(self.rates[1, :, None] * horizon * tails, 1)).ravel()
        landings = self.places.repeat(moves.shape[1]) + np.outer(1 + _MARGIN * decades, moves.clip(0))
        return np.where(chances >= 10 ** -decades[:, None], landings, -math.inf).max(1)

    def cumulant(self, s: Array) -> Array:
        """A V / V for V = exp(s·place), with axes (s, place)."""
        kinds, index = _distinct(self.moves)
        changes = np.expm1(np.minimum(s[..., None] * kinds, 400))
        inward, outward = (
            (part @ self.chances)[:, index] for part in (changes.clip(None, 0), changes.clip(0))
        )
        return self.rates[0] * inward + self.rates[1] * outward

    def extents(self, query: Query, decades: Array) -> Array:
        """For each chance 10^-decade and each place, how far the outward jumps would carry a path up to t_n
        if they stayed as they are there.

        It is Chernoff's bound, with the jumps cut at the size that is a tenth as likely to be seen at all.
        A jump is measured in the typical ones that it spans (Lamperti's transformation), since the ray makes
        the later ones grow: otherwise y -> y·exp(z) would count as y -> y·exp(exp(z) - 1).
        """
        outward, places = self.moves.clip(0), self.places
        shares = (outward > 0) * self.chances
        logs = (shares * np.log(outward.clip(1e-300))).sum(1) / shares.sum(1).clip(1e-300)
        gain = np.where(shares.any(1), np.exp(logs), 1e-300)
        with np.errstate(over="ignore", invalid="ignore"):
            spans = np.append(0, (np.diff(places) / np.sqrt(gain[1:] * gain[:-1]).clip(1e-150)).cumsum())
            landed = places[:, None] + outward
            spanned = np.interp(landed, places, spans, right=math.inf) - spans[:, None]
        sizes = np.fmin(outward / gain[:, None], spanned.clip(1))
        rounded = 2 ** (np.ceil(_STEPS_IN_OCTAVE * np.log2(sizes.clip(1e-3, 1e100))) / _STEPS_IN_OCTAVE)
        kinds, index = _distinct(rounded * (outward > 0))
        values, classes = np.unique(kinds, return_inverse=True)
        chances = np.array(
            [np.bincount(row, self.chances, len(values)) for row in classes.reshape(kinds.shape)]
        )
        tails, count, extents = chances[:, ::-1].cumsum(1), self.rates[1].max() * query.horizon, []
        for decade in decades:
            caps = values[::-1][((count * tails > 0.1 * 10**-decade) | (tails > 0.5)).argmax(1)].clip(1e-3)
            means = np.empty((len(_SLOPES), len(caps)))
            for cap in np.unique(caps):
                means[:, caps == cap] = (
                    np.expm1(np.outer(_SLOPES, np.minimum(values / cap, 1))) @ chances[caps == cap].T
                )
            with np.errstate(all="ignore"):
                cost = -query.steps * np.log1p(-means[:, index] * self.rates[1] / query.rate)
            bounds = np.nan_to_num((decade * math.log(10) + cost) / _SLOPES[:, None], nan=1e100)
            extents.append(bounds.min(0) * caps[index])
        return np.array(extents) * gain * (shares.any(1) & (self.rates[1] > 0))
