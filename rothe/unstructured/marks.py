"""Quadrature over the marks of a jump event, about as fine as the mesh on which they land."""

import math
from functools import reduce

import numpy as np
from scipy.special import ndtr

from levysde.model.event import Event
from levysde.model.marks import Law
from levysde.support.arrays import Array
from levysde.support.quadrature import interval_rule, measure_rule
from rothe.unstructured.simplices import Simplices

_MOST = 2**12  # atoms for all marks together: each costs a search in the mesh from every quadrature point
_SCORES = np.array([-7.0, -4, -2, 0, 2, 4, 7])  # the first panels; 3e-12 of a normal law lies beyond them
_NODES, _FINE_NODES = 4, 16  # of a panel's Gauss rule, and of the rule from which that is derived
_COARSENINGS = 1, 2, 4  # of the spacing, tried in turn until the product of the marks' rules is small enough
_SAMPLES = 32  # states, with values of the other marks, from which the landing places are followed


def mark_rule(mesh: Simplices, event: Event) -> tuple[Array, Array]:
    """Marks with axes (mark, atom), and their chances.

    It is the product of a rule for each mark. If that would be too large, as it is for three continuous
    marks, it is scrambled Sobol points, the same in every call. They integrate to about 1e-3.
    """
    laws = [law for _, law in event.marks]
    if not laws:
        return np.empty((0, 1)), np.ones(1)
    width = 2 * float(np.median(mesh.radii)) / mesh.degree
    for factor in _COARSENINGS:
        rules = [law.atoms or _panel_rule(mesh, event, k, factor * width) for k, law in enumerate(laws)]
        if math.prod(len(values) for values, _ in rules) <= _MOST:
            values, chances = zip(*rules, strict=True)
            marks = np.reshape(np.meshgrid(*values, indexing="ij"), (len(laws), -1))
            return marks, reduce(np.multiply.outer, chances).ravel()
    return _sobol_marks(laws, _MOST), np.full(_MOST, 1 / _MOST)


def _sobol_marks(laws: list[Law], count: int) -> Array:
    from scipy.stats import qmc

    shares = qmc.Sobol(len(laws), seed=0).random(count).T.clip(1e-12)
    return np.array([law.below(share) for law, share in zip(laws, shares, strict=True)])


def _quantile(law: Law, scores: Array) -> Array:
    """The mark as a rising function of a standard normal variable, which is smooth even in its tails."""
    tails = ndtr(-np.abs(scores))
    return np.where(scores < 0, law.below(tails), law.above(tails))


def _panel_rule(mesh: Simplices, event: Event, index: int, spacing: float) -> tuple[Array, Array]:
    """Gauss rules on panels of one mark's normal score.

    A panel is halved while the way that a landing place covers in it, times the fourth root of its chance,
    exceeds the spacing. So the tails stay coarse, and the halving closes in on a break in the move.
    """
    laws = [law for _, law in event.marks]
    y = mesh.centres[np.lexsort(mesh.centres.T)][np.linspace(0, len(mesh.centres) - 1, _SAMPLES).astype(int)]
    others = _sobol_marks(laws, _SAMPLES) if len(laws) > 1 else np.zeros((1, _SAMPLES))
    low, high = (extreme(mesh.vertices, axis=(0, 1))[:, None, None] for extreme in (np.min, np.max))
    edges = _SCORES
    while len(edges) * _NODES <= 2 * _MOST:
        scores = np.union1d(edges, middles := (edges[1:] + edges[:-1]) / 2)
        marks = others[..., None] + 0 * scores
        marks[index] = _quantile(laws[index], scores)
        places = np.nan_to_num(y.T[..., None] + event.moves(y.T[..., None], marks)).clip(low, high)
        steps = np.linalg.norm(np.diff(places), axis=0)
        long = (steps[:, ::2] + steps[:, 1::2]).max(0) * np.diff(ndtr(edges)) ** 0.25 > spacing
        if not long.any():
            break
        edges = np.union1d(edges, middles[long])
    panels = zip(*interval_rule(edges[:-1], edges[1:], _FINE_NODES), strict=True)
    scores, chances = np.hstack([measure_rule(s, w * np.exp(-s * s / 2), _NODES) for s, w in panels])
    return _quantile(laws[index], scores), chances / chances.sum()
