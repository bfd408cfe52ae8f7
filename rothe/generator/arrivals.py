"""What becomes of a jump event's landing. Unlike a driver's jump, it may well end exactly on a barrier."""

import numpy as np

from levysde.model.event import Event
from levysde.support.arrays import Array, Mask
from rothe.fem import Setting, Space
from rothe.fem.boundary import landing_values
from rothe.fem.lattice import nearest

_ROUNDING = 1e-13  # of the start and the end: what x + (end - x) may miss the end by
_ON_SITE = 1e-9  # of the state's scale and size: sites are rounded to more digits than that
_NEVER = 1e-12  # a chance so small that the move need not be defined


def arrive(setting: Setting, space: Space, axis: int, start: Array, x: Array) -> tuple[Array, Mask]:
    """The landing places x along an axis, freed from rounding at the domain's ends, and which are inside.

    One on a barrier is not. Nor is one between the sites of a lattice, whose error is thus bounded.
    """
    (low, high), (lower, upper) = space.box[axis], setting.query.claim.region[axis]
    for end in (low, high):
        x = np.where(np.abs(x - end) <= _ROUNDING * (np.abs(start) + abs(end)), end, x)
    inside = (low <= x) & (x <= high) & (lower < x) & (x < upper)
    if (sites := space.sites[axis]) is not None:
        inside &= np.abs(nearest(sites, x) - x) <= _ON_SITE * (np.abs(x) + setting.reach.scale[axis])
    return x, inside


def values_outside(setting: Setting, y: Array, chances: Array) -> Array:
    """The pair of exterior values at landing places y, times their chances; on a barrier, the rebate."""
    claim, chances = setting.query.claim, np.broadcast_to(chances, y.shape[1:])
    stopped = np.any([np.isin(x, ends) for x, ends in zip(y, claim.region, strict=True)], axis=0)
    values = landing_values(setting, y, chances * ~stopped)
    values[0, stopped] = claim.rebate_at(y[:, stopped]) * chances[stopped]
    return values


def require_defined(setting: Setting, event: Event, y: Array, marks: Array, chances: Array | float) -> None:
    """Refuse a move that is undefined for marks of those chances, from states y that paths may reach."""
    reached = np.min([setting.reach.probability(axis, x) for axis, x in enumerate(y)], axis=0)
    matters = np.isnan(event.moves(y, marks)).any(0) & (chances * reached > _NEVER)
    states, values = ([np.broadcast_to(one, matters.shape)[matters] for one in part] for part in (y, marks))
    for entry in event.move:
        entry.finite(*states, **{name: z for (name, _), z in zip(event.marks, values, strict=True)})
