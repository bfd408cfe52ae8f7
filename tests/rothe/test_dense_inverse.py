"""The inverse of a large dense matrix, with and without low ranks between its halves."""

import numpy as np
import pytest

from rothe.backend import dense_inverse as module
from rothe.backend.base import NotSolved

NODES = 1300


def step_matrix(density):
    """An implicit step of a diffusion with jumps by differences, and ten more unknowns for some slopes."""
    x, matrix = np.linspace(0, 1, NODES), np.eye(NODES + 10)
    rates = density(x - x[:, None]) / NODES + 50 * (np.eye(NODES, k=1) + np.eye(NODES, k=-1))
    matrix[:NODES, :NODES] += np.diag(rates.sum(1)) - rates
    for slope, node in enumerate(range(100, 1100, 100), NODES):
        matrix[slope, [node, node + 1]] = matrix[[node, node + 1], slope] = 0.3, -0.3
    return matrix


@pytest.mark.parametrize(
    ("density", "hierarchical"),
    [
        (lambda z: np.exp(-3 * z) / (abs(z) + 1e-3) ** 1.5, True),
        (lambda z: 9.0 * (abs(z - 0.3) < 0.01), False),
    ],
    ids=["smooth", "with steps"],
)
def test_the_inverse_is_exact_and_is_hierarchical_where_the_ranks_allow(density, hierarchical, monkeypatch):
    sizes, eliminated = [], module._eliminated
    monkeypatch.setattr(module, "_eliminated", lambda part: sizes.append(len(part)) or eliminated(part))
    matrix = step_matrix(density)
    u = np.random.default_rng(1).normal(size=len(matrix))
    found = module.dense_inverse(matrix.copy(), NODES)(matrix @ u)
    np.testing.assert_allclose(found, u, atol=1e-12, rtol=0)
    assert (max(sizes) < NODES) == hierarchical


def test_a_singular_matrix_is_reported():
    matrix = np.eye(NODES)
    matrix[700] = 0
    with pytest.raises(NotSolved):
        module.dense_inverse(matrix, NODES)
