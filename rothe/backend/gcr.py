"""Solves one well-conditioned system for many loads, by generalised conjugate residuals (GCR).

For one load this is GMRES: the residual is the least over a growing space of directions. But the directions
are kept, and the next load starts from the best solution in all of them. Rothe's iterates differ little, so
a late step takes far fewer products than the first.
"""

from collections import deque

import numpy as np

from levysde.support.arrays import Array
from rothe.backend.base import NotSolved, Operator
from rothe.backend.partition import Partition

_DIRECTIONS = 64  # that are kept, with their images: about the memory of the factors
_RECENT = 4  # solutions that outlast a restart, enough to extrapolate the next
_PROGRESS = 0.9  # a residual that falls less is nearly the last direction again, and Arnoldi's vector serves
_CANCELLED = 0.1  # of an image's length: with less left it is orthogonalised again
_DEPENDENT = 1e-10  # with less left than this it is rounding, and no new direction
_ROUNDING = 1e-13  # of the load: no smaller residual is asked for


class Gcr:
    """For an operator near the identity, on vectors of that size that are divided as the partition's are.

    It gives up after the `most` products for one load.
    """

    def __init__(self, operator: Operator, size: int, partition: Partition, most: int) -> None:
        self._operator, self._partition, self._most = operator, partition, most
        self._directions, self._images = np.empty((2, _DIRECTIONS, size))  # the images are orthonormal
        self._count, self._amplification, self._gram_sums = 0, 1.0, np.empty(0)
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=_RECENT)

    def solve(self, load: Array, allowed: Array | float) -> Array:
        """The solution, with about the error that is `allowed` in each entry.

        The error is taken to be the residual times the norm of the inverse on the images so far. That is
        the norm of the directions, whose square is at most the largest absolute row sum of their Gram matrix.
        """
        partition = self._partition
        allowed = allowed + _ROUNDING * partition.largest(load)
        u, residual = np.zeros_like(load), load.copy()
        self._project(u, residual, 0)
        before = np.inf
        for _ in range(self._most):
            excess = self._amplification * partition.largest(residual / (allowed + 1e-300))
            if excess <= 1:
                self._recent.append((u.copy(), load - residual))
                return u
            if excess == np.inf:
                raise NotSolved("the iterates overflow")
            length = partition.norm(residual)
            stalled, before = length > _PROGRESS * before and self._count, length
            direction = self._images[self._count - 1].copy() if stalled else residual / length
            if self._count == _DIRECTIONS:
                self._count = 0
                for pair in (*self._recent, (u, load - residual)):
                    self._add(*pair)
                self._project(u, residual, 0)
            first = self._count
            self._add(direction, self._operator(direction))
            self._project(u, residual, first)
            before = before if self._count > first else np.inf
        raise NotSolved("their iteration does not converge")

    def _project(self, u: Array, residual: Array, first: int) -> None:
        """Improve u and its residual in place, by the directions from the `first` on."""
        weights = self._partition.sum(self._images[first : self._count] @ residual)
        u += weights @ self._directions[first : self._count]
        residual -= weights @ self._images[first : self._count]

    def _add(self, direction: Array, image: Array) -> None:
        """Keep a direction, less those that are there already as far as their images make up its own."""
        partition, count = self._partition, self._count
        whole = length = partition.norm(image)
        weights = np.zeros(count)
        for _ in range(2):
            overlaps = partition.sum(self._images[:count] @ image)
            image, weights = image - overlaps @ self._images[:count], weights + overlaps
            if (length := partition.norm(image)) > _CANCELLED * whole:
                break
        if length > _DEPENDENT * whole:
            self._images[count] = image / length
            self._directions[count] = (direction - weights @ self._directions[:count]) / length
            gram = np.abs(partition.sum(self._directions[: count + 1] @ self._directions[count]))
            self._gram_sums = np.append(self._gram_sums[:count] + gram[:count], gram.sum())
            self._amplification = max(self._amplification, self._gram_sums.max() ** 0.5)
            self._count += 1
