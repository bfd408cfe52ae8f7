"""The residual that lies nearer to a singular boundary than the steps resolve, so that no level shows it.

Within a distance d the process spends a time like d^κ, which the chain does not. The levels show what that
does to a function that is linear across the layer. The rest of the residual there is counted as bias in
full, and at a barrier all of it.
"""

from collections.abc import Callable

import numpy as np

from levysde.support.arrays import Array
from montecarlo.chain.boundaries import Boundary
from montecarlo.chain.guards import crossing_distance, layer_width
from montecarlo.guide.occupation import Occupation

DOUBLINGS = 14  # of the coarsest rate for which the bias is found: no budget buys shorter steps
_LADDER = 2.0 ** -np.arange(50)  # of the widest layer: where it is probed, beside the table's nodes


def _depth(boundary: Boundary, rate: float) -> float:
    wall = boundary.approach
    return layer_width(wall, rate) if boundary.needs_layer else crossing_distance(wall, wall.noise_pace, rate)


def layer_biases(
    boundary: Boundary,
    rate: float,
    edges: list[Array],
    occupation: Occupation,
    read: Callable[[Array], Array],
    size: Callable[[Array], Array],
) -> Array:
    """The bias for steps at that rate and at each of its `DOUBLINGS`.

    `edges` part the table's nodes, `read` gives its functions at some states, and `size` sums those up.
    """
    wall, axis = boundary.approach, boundary.approach.axis
    depths = np.array([_depth(boundary, rate * 2**k) for k in range(DOUBLINGS)])
    d = wall.inward * (edges[axis] - wall.place)
    d = np.unique(np.append(d, depths[0] * _LADDER).clip(max(d.min(), 0), min(depths[0], d.max())))
    if len(d) < 2:
        return 0 * depths

    def across(distances: Array) -> Array:
        """The functions with axes (distance, *other states, function)."""
        axes = [(x[1:] + x[:-1]) / 2 for x in edges]
        axes[axis] = wall.place + wall.inward * distances
        return np.moveaxis(read(np.array(np.meshgrid(*axes, indexing="ij"))), axis, 0)

    ends = wall.place + wall.inward * d[[0, -1]]
    slabs = np.union1d(edges[axis][[0, -1]], ends)
    by_slab = occupation.chances([slabs if k == axis else x for k, x in enumerate(edges)])
    chances = by_slab.take([np.searchsorted(slabs, ends.min())], axis, mode="clip").squeeze(axis)
    middles, masses = (d[1:] + d[:-1]) / 2, np.diff((d / d[-1]) ** boundary.mass_exponent)
    values, on, biases = across(middles), across(np.zeros(1))[0], []
    for width, rim in zip(depths.tolist(), across(depths), strict=True):
        count = int(np.searchsorted(middles, width))
        line = (on + np.multiply.outer(middles[:count] / width, rim - on)) * (boundary.barrier is None)
        biases.append(
            count and (np.moveaxis(size(values[:count] - line) * chances, 0, -1) * masses[:count]).sum()
        )
    return np.array(biases)
