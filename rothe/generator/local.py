"""The local part of the generator: its coefficients in the cells, and its terms on their faces.

The operator is tested as it stands, not integrated by parts, so no derivative of a is needed. The
second derivative of a continuous piecewise polynomial then includes the jumps of its slope across
the faces. For smooth a this equals the usual weak form, with its a' term.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, vstack

from levysde.model.dynamics import Dynamics
from levysde.support.arrays import Array, Indices
from rothe.fem.element import Element
from rothe.fem.jump_rules import Atoms
from rothe.fem.space import Space, grid_points, outer

_INSET = 1e-9  # of a cell: a coefficient that jumps at a face is read from each side


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The operator reaction·u + drift·∇u + diffusion:∇²u. The last axes are (cell, quadrature point)."""

    reaction: Array
    drift: Array
    diffusion: Array

    @classmethod
    def of(cls, dynamics: Dynamics, y: Array, parts: Sequence[tuple[float, float, float]]) -> "Coefficients":
        """At the points y, from each driver's rate of leaving, drift and variance."""
        a = dynamics.coefficient_at(y)
        rates, drifts, variances = np.array(parts).T
        return cls(
            np.full(y.shape[1:], -rates.sum()),
            dynamics.drift_at(y) + np.einsum("kj...,j->k...", a, drifts),
            np.einsum("kj...,lj...,j->kl...", a, a, variances / 2),
        )

    @classmethod
    def identity(cls, y: Array) -> "Coefficients":
        return cls(np.ones(y.shape[1:]), np.zeros(y.shape), np.zeros((len(y), *y.shape)))


def _missed(element: Element, t: Array) -> Array:
    """What the cell's rule misses of ∫ (t - s)₊ ds: a jump of t cells' width crossing a unit kink."""
    s, w = element.rule
    t = np.minimum(t, 1)
    passed = np.searchsorted(s, t)
    return t**2 / 2 - t * np.append(0, w.cumsum())[passed] + np.append(0, (w * s).cumsum())[passed]


def _kink_factor(element: Element, atoms: Atoms, pace: Array) -> Array:
    """The factor on a kink from the cell behind it, in squared cell widths.

    A unit jump moves the state `pace` cells towards the face. The Brownian part gives half of its
    diffusion, and the jumps what is too close to the face for the cell's quadrature to see.
    """
    factor = atoms.variance * pace**2 / 4
    for sign in (-1, 1):
        own, towards = sign * atoms.sizes > 0, sign * pace > 0
        lengths = np.outer(pace[towards], atoms.sizes[own])
        factor[towards] += np.where(lengths < 1, _missed(element, lengths), 0) @ atoms.rates[own]
    return factor


def face_matrix(
    dynamics: Dynamics, space: Space, cells: Indices, atoms: Sequence[Atoms], breaks: Sequence[Array]
) -> csr_array:
    """The terms on the inner faces of those cells, each face taking half from either side.

    Where drift dominates, jumps of the slope are penalised (continuous interior penalty), except at
    the `breaks`, where the true solution may have one.
    """
    element, p = space.element, space.degree
    t, w = element.rule
    slopes = element.tabulate(np.array([0.0, 1.0]), 1)[1]
    tests: list[csr_array] = []
    trials: list[csr_array] = []
    for axis in range(space.states):
        index = np.tile(space.index(cells), 2)
        side = np.repeat([0, 1], len(cells))
        inner = (index[axis] + side > 0) & (index[axis] + side < space.grid[axis])
        index, side = index[:, inner], side[inner]
        widths, vertex = space.widths[axis], index[axis] + side
        along = [space.axis_points(k, t)[i] for k, i in enumerate(index)]
        along[axis] = (space.edges[axis][vertex] + (1 - 2 * side) * _INSET * widths[index[axis]])[:, None]
        sizes = [space.widths[k][i, None] * w for k, i in enumerate(index)]
        sizes[axis] = np.ones_like(along[axis])
        y, area = grid_points(along).reshape(space.states, -1), outer(sizes).ravel()

        count = len(t) ** (space.states - 1)
        index, side, vertex = (np.repeat(part, count, axis=-1) for part in (index, side, vertex))
        h, left, right = widths[index[axis]], widths[vertex - 1], widths[vertex]
        factor, drift = np.zeros_like(h), dynamics.drift_at(y)[axis].copy()
        for a, one in zip(dynamics.coefficient_at(y)[axis], atoms, strict=True):
            factor += h**2 * _kink_factor(element, one, (2 * side - 1) * a / h)
            drift += a * one.drift_within(h / p**2 / np.maximum(np.abs(a), 1e-200))
        least = np.minimum(left, right)
        penalty = least * np.maximum(np.abs(drift) * least - 2 * p**2 * factor, 0) / (2 * p**3.5)
        penalty[np.isin(space.edges[axis][vertex], breaks[axis])] = 0

        kink = np.zeros((len(h), 2 * p + 1))
        kink[:, p:] = slopes[0] / right[:, None]
        kink[:, : p + 1] -= slopes[1] / left[:, None]
        response = -(area * penalty)[:, None] * kink
        response[:, p] += area * factor
        index[axis] = vertex - 1
        across = np.tile(element.at_rule[0], (len(h) // len(t), 1))
        for found, normal in ((tests, response), (trials, kink)):
            found.append(
                space.rows(list(index), [normal if k == axis else across for k in range(space.states)])
            )
    test = vstack(tests, format="csr")
    test.eliminate_zeros()
    return csr_array(test.T @ vstack(trials, format="csr"))
