"""`Solution.function`, read by DOLFINx's own search and evaluation, and ParaView's files for three states."""

from base64 import b64decode
from xml.etree import ElementTree

import numpy as np
import pytest
from fenics_meshes import dolfinx

import rothe
from levysde import SDE, Brownian, Case, CaseError, SetupError


def read(function, y):
    mesh, x = function.function_space.mesh, np.pad(y, [(0, 0), (0, 3 - y.shape[1])])
    near = dolfinx.geometry.compute_collisions_points(dolfinx.geometry.bb_tree(mesh, mesh.topology.dim), x)
    cells = dolfinx.geometry.compute_colliding_cells(mesh, near, x)
    return function.eval(x, cells.array[cells.offsets[:-1]]).ravel()


@pytest.mark.parametrize(
    ("states", "backend", "cell"),
    [
        (1, "scipy", "interval"),
        (2, None, "quadrilateral"),
        pytest.param(3, None, "hexahedron", marks=pytest.mark.slow),
    ],
)
def test_a_wave_decays_as_in_closed_form(states, backend, cell, tmp_path):
    """Under Brownian motion each step divides sin(k·y) by 1 + sigma²|k|²T/2n."""
    k, sigma = np.array([1.0, -0.5, 0.25])[:states], 0.3
    sde = SDE([Brownian(sigma=sigma)] * states, np.eye(states).tolist(), 1)
    payoff = "sin(y)" if states == 1 else f"sin({' + '.join(f'{c}*y{j + 1}' for j, c in enumerate(k))})"
    case = Case(sde, payoff, steps=2, compare_at=[2], points=[[0.3] * states], limit=True)
    solution = rothe.solve(case, accuracy=1e-3, backend=backend)
    y, rate = 0.3 + 0.1 * np.sin(np.arange(5 * states)).reshape(5, states), sigma**2 * k @ k / 2
    for step, factor in [(0, 1), (2, (1 + rate / 2) ** -2), (None, np.exp(-rate))]:
        u = solution.function(step)
        assert read(u, y) == pytest.approx(factor * np.sin(y @ k), abs=1e-3)
        assert read(u, y) == pytest.approx(solution.iterate(step)(*y.T), abs=1e-6)
    mesh = u.function_space.mesh
    assert mesh.topology.cell_name() == cell and mesh.comm.size == 1
    assert np.array_equal(mesh.geometry.x[:, :states].max(0), solution.domain[:, 1])

    piece = ElementTree.parse(solution.write_paraview(tmp_path).with_name("u_000002.vtr"))
    values, *axes = (np.frombuffer(b64decode(array.text)[8:]) for array in piece.iter("DataArray"))
    middle = [np.abs(nodes - 0.3).argmin() for nodes in axes]
    place = np.array([nodes[i] for nodes, i in zip(axes, middle, strict=True)])[:states]
    found = values.reshape([len(nodes) for nodes in axes], order="F")[*middle]
    assert found == pytest.approx(np.sin(place @ k) / (1 + rate / 2) ** 2, abs=1e-3)


def test_a_barrier_that_paths_leave_keeps_the_inner_value(monkeypatch):
    """A drift away from the barrier never meets it, so u = 1 up to there, though the rebate is 0."""
    solution = rothe.solve(Case(SDE(drift=1, horizon=1), "1", steps=2, points=[0, 0.5], lower=0))
    assert read(solution.function(2), np.array([[0.0], [1e-3]])) == pytest.approx(1)
    with pytest.raises(CaseError, match="limit"):
        solution.function(None)
    monkeypatch.setattr("rothe.backend._dolfinx_fault", lambda: "dolfinx is not installed")
    with pytest.raises(SetupError, match="function needs DOLFINx, but dolfinx is not installed"):
        solution.function(1)
