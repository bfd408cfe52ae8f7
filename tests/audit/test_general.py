"""The general problems' exact answers, both sides on them, and the faults in their terms."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from crosscheck.audit import audit
from crosscheck.audit.generated.draws import Draws
from crosscheck.audit.generated.kinds import KINDS, SERIES, combined
from crosscheck.audit.generated.linear import LinearSystem, solved
from crosscheck.audit.generated.marks import LAWS, random_mark
from crosscheck.audit.generated.model import Model, Units
from crosscheck.audit.generated.problem import generate
from crosscheck.audit.generated.running import trial
from crosscheck.audit.generated.schedule import Schedule, evaluated, reading_times
from crosscheck.audit.term_faults import TERM_FAULTS
from levysde import Brownian, Jump
from levysde.casefile import case_from_tables
from levysde.model import marks

GENERAL = [kind.__name__ for kind in SERIES["general"]]
QUICK_FAULTS = ("no_discount", "no_atom", "iterate_for_limit")


def mostly_slow(names, quick):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in names]


@pytest.mark.parametrize("name", LAWS)
def test_a_marks_transform_and_moments_are_those_of_the_law_that_it_states(name):
    mark = random_mark(Draws(3), (name,), least_tail=4)
    law = marks.LAWS[name](**{key: value for key, value in mark.table.items() if key != "law"})

    def mean(function):
        if law.atoms:
            return function(law.atoms[0]) @ law.atoms[1]
        return integrate.quad(lambda p: function(law.above(np.array(p))), 0, 1, complex_func=True, limit=200)[
            0
        ]

    for u in (-1.3, 0.0, 2.0):
        assert mark.transform(np.array(u)) == pytest.approx(mean(lambda z, u=u: np.exp(1j * u * z)), abs=1e-7)
    assert mark.moment(2) == pytest.approx(mean(np.square), rel=1e-7)


def test_a_linear_system_runs_back_from_the_horizon():
    """With the discount 2 before the date and none after, and the running term t."""
    system = LinearSystem(
        lambda t: -2.0 * (t < 0.3)[:, None, None], lambda t: t[:, None], np.ones(1), np.eye(1)
    )
    exact = solved(lambda _: system, Schedule(1, (0.3, 0.6)), 2)
    assert exact.iterates[:, 0] == pytest.approx([1 + 0.75 / 2, (1 + 0.75 / 2 + 0.25 / 2) / 2], rel=1e-14)
    assert exact.limit == pytest.approx(math.exp(-0.6) * (1 + 0.91 / 2 - 0.4) + 0.25, rel=1e-12)


@pytest.mark.parametrize("number", range(3))
def test_a_clock_against_the_resolvents_of_a_wave(monkeypatch, number):
    wave = Model([Brownian(sigma=1)], [["1"]], [], "cos(y)", 1, [0], lambda t: np.exp(-t / 2))
    monkeypatch.setattr(Draws, "choice", lambda _, *options: options[number % len(options)])
    monkeypatch.setattr(combined.passage, "brownian_passage", lambda *_: wave)
    monkeypatch.setattr(combined.transformed, "transformed_ou", lambda *_: wave)
    monkeypatch.setattr(combined.claims, "exit_time", lambda *_: wave)
    model = combined.clock(Draws(number), 16)
    ((a,),) = model.coefficient
    decays = evaluated(a, reading_times(1, 16)) ** 2 / 2
    assert model.exact.iterates[:, 0] == pytest.approx(np.cumprod(1 / (1 + decays / 16)), abs=1e-12)
    variance, _ = integrate.quad(lambda t: evaluated(a, t) ** 2, 0, 1, epsabs=1e-11, limit=200)
    assert model.exact.limit == pytest.approx(math.exp(-variance / 2), abs=1e-8)


def test_other_units_restate_time_events_and_the_claim():
    model = Model([], [], [], "y", 1, [4], lower=0, jumps=[Jump("y*t", ["y + 1"])])
    model = replace(model, discount="t", running="y*t", rebate="y - t")
    query = Units(state=-10, origin=3, time=2, payoff=5).of(model).case(steps=1).query.frozen(1.0)
    y, (event,), claim = np.array([[-37.0]]), query.dynamics.events, query.claim  # it was y = 4 at t = 1/2
    assert (event.rate(*y), event.move[0](*y)) == (1, -50)
    assert (claim.discount(*y), claim.running(*y), claim.rebate(*y)) == (0.25, 5, 17.5)


def test_births_and_deaths_against_the_sum_of_a_binomial_and_a_poisson_count():
    model = KINDS["birth_death"](Draws(0), 1)
    counts, left = np.arange(200.0), math.exp(-0.7)
    newcomers = stats.poisson.pmf(counts, float(model.jumps[0].rate) * (1 - left))
    law = np.convolve(stats.binom.pmf(counts, model.points[0], left), newcomers)[:200]
    assert model.mean(np.array([[0.7]]))[0, 0] == pytest.approx(law @ evaluated(model.payoff, 0, counts))


@pytest.mark.parametrize(("number", "kind"), [*enumerate(GENERAL)])
def test_a_problem_can_be_stored_and_has_an_accurate_answer_in_every_row(number, kind):
    problem = generate(kind, number)
    (case,) = problem.cases
    assert case_from_tables(case.to_tables()) == case
    assert problem.truth.shape == (case.rows,)
    assert problem.accuracy < 1e-7 * case.tolerance


@pytest.mark.parametrize("kind", mostly_slow(GENERAL, ("exit_time", "periodic")))
def test_both_sides_find_the_answer_of_a_problem_of_each_kind(kind):
    """A band has 2.58 standard errors or more, so 1.6 bands are missed on under 0.1% of seeds in all 14."""
    found = trial(kind, GENERAL.index(kind))
    assert not found.faulty, found
    assert (found.montecarlo_ratio or 0) < 1.6, found


@pytest.mark.parametrize("name", mostly_slow(TERM_FAULTS, QUICK_FAULTS))
def test_a_fault_in_a_term_is_refuted_and_its_control_is_confirmed(name):
    """A control fails by chance on under 1% of seeds; a fault is nearly 4 bands wide or more."""
    (found,) = audit(name, threads=1).detections
    assert (found.verdict, found.control) == ("refuted", "confirmed")
