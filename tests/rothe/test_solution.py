"""What a solution offers, and what is refused."""

import gc
from base64 import b64decode
from xml.etree import ElementTree

import numpy as np
import pytest
import reference

import rothe
from levysde import SDE, Brownian, Case, CaseError, Stable
from rothe.adaptivity import estimation
from rothe.stepping import Discretisation

NOISE = Brownian(sigma=1)


@pytest.fixture(scope="module")
def plane():
    sde = SDE([NOISE, NOISE], [[1, 0], [0, 0.5]], 1)
    return rothe.solve(Case(sde, "cos(y1)*sin(2*y2)", steps=4, points=[[0, 0]], compare_at=[2, 4]))


def plane_exact(step, y1, y2):
    return np.cos(y1) * np.sin(2 * y2) * (4 / 5) ** step


def test_every_iterate_is_a_function(plane):
    y1, y2 = np.linspace(-1.5, 1.5, 7)[:, None], np.linspace(-1, 1, 5)
    for step in range(5):
        np.testing.assert_allclose(plane.iterate(step)(y1, y2), plane_exact(step, y1, y2), atol=1e-4)
    assert isinstance(plane.iterate(1)(0.1, 0.2), float)
    assert plane.iterate(4)(100, 0.3) == plane_exact(0, 100, 0.3)  # beyond the domain it is f
    with pytest.raises(CaseError, match="step"):
        plane.iterate(5)
    with pytest.raises(TypeError, match="one per state"):
        plane.iterate(1)(0.0)


def test_iterates_that_were_not_kept_are_computed_again(monkeypatch):
    monkeypatch.setattr(estimation, "_KEPT_VALUES", 1000)
    solution = rothe.solve(reference.case("vg_sine"))
    assert len(solution._iterates.kept) < 12
    found = [solution.iterate(step)([-1, 0, 1]) for step in range(1, 17)]
    np.testing.assert_allclose(found, solution.values, atol=1e-12, rtol=0)


def test_paraview_files_hold_the_iterates(plane, tmp_path):
    index = plane.write_paraview(tmp_path / "new")
    sets = ElementTree.parse(index).findall(".//DataSet")
    assert [float(entry.get("timestep")) for entry in sets] == [0, 0.5, 1]
    arrays = ElementTree.parse(index.parent / sets[-1].get("file")).findall(".//DataArray")
    data = {array.get("Name"): np.frombuffer(b64decode(array.text)[8:]) for array in arrays}
    y2, y1 = (part.ravel() for part in np.meshgrid(data["y2"], data["y1"], indexing="ij"))  # y1 runs fastest
    near = np.hypot(y1, 2 * y2) < 2
    np.testing.assert_allclose(data["u"][near], plane_exact(4, y1, y2)[near], atol=1e-4)


def test_an_accuracy_below_rounding_is_said_to_be_missed():
    solution = rothe.solve(Case(SDE(NOISE, 1, 1), "cos(y)", steps=2, points=[0]), accuracy=1e-17)
    assert not solution.reached
    assert "not 1e-17" in solution.notes[-1]
    assert (np.abs(solution.values.ravel() - [0.8, 0.64]) <= solution.errors.ravel()).all()
    assert solution.errors.max() < 1e-10


def test_paths_that_explode_are_not_passed_over():
    case = Case(SDE(Brownian(sigma=0.1), 1, 1, drift="y**2"), "tanh(y)", steps=4, points=[1])
    solution = rothe.solve(case, accuracy=1e-6)
    assert not solution.reached
    assert "domain" in solution.notes[-1]


@pytest.mark.parametrize(
    ("sde", "f", "start", "message"),
    [
        (SDE(NOISE, [[1]] * 4, 1), "y1", [0] * 4, "at most three states"),
        (SDE(NOISE, 1, 1), "log(y)", 1, r"payoff.f = 'log\(y\)'.*y = -"),
        (SDE(NOISE, "1 + sqrt(y)", 1), "cos(y)", 1, r"sde.coefficient = '1 \+ sqrt\(y\)'.*y = -"),
        (SDE(Stable(alpha=1.5), 1, 1), "y**2", 0, "no finite mean"),
    ],
)
def test_what_cannot_be_solved_is_refused(sde, f, start, message):
    with pytest.raises(CaseError, match=message):
        rothe.solve(Case(sde, f, steps=4, points=[start]))


def test_a_solve_leaves_nothing_for_the_garbage_collector():
    """A mesh that waited for it would hold on to MPI communicators, of which there are few."""
    gc.collect()
    gc.disable()
    try:
        before = sum(type(item) is Discretisation for item in gc.get_objects())
        rothe.solve(reference.case("price_bs_call"))
        assert sum(type(item) is Discretisation for item in gc.get_objects()) == before
    finally:
        gc.enable()
