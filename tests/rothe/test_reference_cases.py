"""Rothe against Fourier collocation and published prices: within the accuracy and its own estimate."""

import numpy as np
import pytest
import reference

import rothe


def check(found, true, slack, accuracy):
    assert found.errors.max() <= accuracy
    assert (np.abs(found.values - true) <= found.errors + slack).all()
    np.testing.assert_allclose(sum(found.budget.values()), found.errors)


@pytest.mark.parametrize("name", reference.TABLES)
def test_every_iterate(name):
    case = reference.case(name)
    accuracy = 1e-6 if case.sde.states == 1 else 1e-4
    solution = rothe.solve(case, accuracy=accuracy, threads=1)
    assert solution.reached
    assert solution.limit is None
    check(solution, reference.values(name), reference.EXPECTED[name]["accuracy"], accuracy)


@pytest.mark.parametrize("name", reference.PRICES)
def test_published_price(name):
    case, price = reference.case(name, compare_at=[16]), reference.values(name, "limit")
    accuracy = price.max() * (1e-5 if case.sde.states == 1 else 1e-4)
    solution = rothe.solve(case, accuracy=accuracy, threads=1)
    assert solution.reached
    check(solution.limit, price, reference.EXPECTED[name]["accuracy"], accuracy)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-4, 1e-9])
def test_the_estimate_holds_at_any_accuracy(accuracy):
    solution = rothe.solve(reference.case("beta_pure_jump"), accuracy=accuracy)
    check(solution, reference.values("beta_pure_jump"), 1e-11, accuracy)
