"""The problem as an object: apart from the effort, with barriers by axis, and with no unknown terms."""

import math
from dataclasses import replace

import numpy as np
import pytest

import montecarlo
import rothe
from crosscheck import spectral
from levysde import SDE, Brownian, Case, CaseError, Kou
from levysde.analysis.reach import reach
from levysde.model.claim import Claim
from levysde.model.terms import Drift, Term

KOU = Kou(sigma=0.3, mean=0.1, intensity=2, p_up=0.4, rate_up=6, rate_down=5)


def case(**changes):
    return Case(SDE(KOU, "0.5*y", 1, "-0.2*y"), "cos(y)", steps=4, points=[1]).replace(**changes)


def test_the_effort_is_no_part_of_the_query_and_the_query_none_of_the_problem():
    other = case(seed=3, paths=100, tolerance=0.1, confidence=0.9, title="another")
    assert other.query == case().query and other.effort != case().effort
    assert reach(other.query) is reach(case().query)
    longer = case(steps=8, points=[2], limit=True).query
    assert longer != case().query and longer.problem == case().query.problem


def test_a_barrier_bounds_its_own_state_alone():
    plane = Case(SDE([Brownian(sigma=1)] * 2, [[1, 0], [0, 1]], 1), 1, steps=1, points=[[0, 0]])
    claim = Claim(plane.payoff, ((-math.inf, math.inf), (-1, 2)))
    assert claim.value(np.array([[5.0, 0, 0], [0, -1, 5]])).tolist() == [1, 1, 0]
    query = replace(plane.query, problem=replace(plane.query.problem, claim=claim))
    assert reach(query).invariant_bounds.tolist() == [[-math.inf, math.inf], [-1, 2]]


def test_the_terms_rates_add_up_to_that_of_the_second_moment():
    variance = 0.3**2 + 2 * (0.4 * 2 / 6**2 + 0.6 * 2 / 5**2)
    rate = sum(term.power_rate(np.array([[1e6]]), 2) for term in case().query.dynamics.terms)
    assert rate == pytest.approx(2 * (0.5 * 0.1 - 0.2) + 0.5**2 * variance)


class Teleport(Term):
    exponential_rate, power_rate = Drift.exponential_rate, Drift.power_rate
    typical_move, sketch_move = Drift.typical_move, Drift.sketch_move


@pytest.mark.parametrize(
    "method", [rothe.solve, montecarlo.simulate, spectral.reference, lambda c: reach(c.query)]
)
def test_a_term_that_a_method_has_not_been_taught_is_refused_by_name(method):
    sde = case().sde
    vars(sde)["dynamics"] = replace(sde.dynamics, terms=(*sde.dynamics.terms, Teleport(sde.drift)))
    with pytest.raises((CaseError, spectral.NotConverged), match="cannot treat a term of the kind Teleport"):
        method(case(sde=sde))
