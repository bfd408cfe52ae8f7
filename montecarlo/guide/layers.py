"""The residual that lies nearer to a singular boundary than the steps resolve, so that no level shows it.

Within a distance d the process spends a time like d^κ, while the chain reads the value on the boundary, or
nothing at a barrier. So the residual's change across that layer is counted as bias, in full.
"""

from collections.abc import Callable

import numpy as np

from levysde.support.arrays import Array
from montecarlo.chain.boundaries import Boundary
from montecarlo.chain.guards import crossing_distance, layer_width
from montecarlo.guide.occupation import Occupation

DOUBLINGS = 14  # of the coarsest rate for which the bias is found: no budget buys shorter steps
_LADDER = 2.0 ** -np.arange(0, 50, 0.5)  # of the widest layer: where it is probed, beside the table's nodes


def layer_biases(
    boundary: Boundary,
    rate: float,
    edges: list[Array],
    occupation: Occupation,
    change: Callable[[Array, Array | None], Array],
) -> Array:
    """The bias for steps at that rate and at each of its `DOUBLINGS`.

    `edges` part the table's nodes, and `change` is the size of the residual at some states less that at others.
    """
    wall, own = boundary.approach, edges[boundary.approach.axis]
    rates = rate * 2.0 ** np.arange(DOUBLINGS)
    depths = np.array(
        [
            layer_width(wall, one) if boundary.needs_layer else crossing_distance(wall, wall.noise_pace, one)
            for one in rates
        ]
    )
    d = wall.inward * (own - wall.place)
    d = np.unique(np.append(d, depths[0] * _LADDER).clip(max(d.min(), 0), min(depths[0], d.max())))
    if len(d) < 2:
        return 0 * rates
    places = wall.place + wall.inward * d
    slabs = np.unique([*own[[0, -1]], *places[[0, -1]]])
    chances = occupation.chances([slabs if k == wall.axis else x for k, x in enumerate(edges)])
    chances = chances.take(int(np.searchsorted(slabs, places.min())), wall.axis, mode="clip")
    fences = (places if k == wall.axis else x for k, x in enumerate(edges))
    y = np.array(np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in fences), indexing="ij"))
    on = y.copy()
    on[wall.axis] = wall.place
    changes = np.moveaxis(change(y, on if boundary.barrier is None else None), wall.axis, 0) * chances
    masses = np.diff((d / d[-1]) ** boundary.mass_exponent)
    return np.interp(depths, d, np.append(0, (changes.reshape(len(masses), -1).sum(1) * masses).cumsum()))
