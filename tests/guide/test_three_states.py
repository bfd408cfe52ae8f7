"""Guides in three states against closed forms: under constant coefficients, A multiplies a wave by a number.

Each estimate gets 4.5 standard errors beyond its stated bias: a false alarm for one row in 150,000, and so
for under one seed in 2,000 over this file.
"""

from dataclasses import replace

import numpy as np
import pytest

import montecarlo
from levysde import NIG, SDE, Brownian, Case, Jump, Kou, Merton
from levysde.model.guide import TIME_NODES, Guide, cell_nodes
from montecarlo.guide.generator import Generator
from montecarlo.guide.pieces import Pieces, grid

KOU = Kou(sigma=0.3, intensity=1, p_up=0.4, rate_up=12, rate_down=10)
MERTON = Merton(sigma=0.3, intensity=1, jump_mean=-0.1, jump_std=0.1)
WAVE_NUMBERS = np.array([1, -0.5, 0.7])
NO_BARRIER = np.zeros((3, 2), dtype=bool)


def wave(y):
    return np.exp(1j * np.tensordot(WAVE_NUMBERS, y, 1))


def generated(sde, y):
    """A cos(k·y) and A sin(k·y), as one complex number, from pieces on unequal cells."""
    edges = [np.linspace(-9, 9, count) for count in (16, 9, 12)]
    values = wave(grid(edges))
    g = Pieces.through(edges, np.stack([values.real, values.imag], -1))
    problem = Case(sde, "0", points=[[0, 0, 0]]).query.problem
    return Generator(problem, NO_BARRIER, 1e-12, 2)(g, y) @ [1, 1j]


# Points that share one place or two, as a table's do, and some that share none.
PLACES = np.hstack(
    [
        np.reshape(np.meshgrid([-1.3, 0.4], [0.7, 0.9], [-0.2, 1.9], indexing="ij"), (3, -1)),
        np.random.default_rng(0).uniform(-2, 2, (3, 5)),
    ]
)


@pytest.mark.parametrize("moved", ["100", "010", "001", "110", "101", "011", "111"])
def test_jumps_along_any_of_the_axes(moved):
    entries = ("1 + 0.3*sin(y2)", "0.5*y3", "-0.4 + 0.1*y1")
    column = [entry if flag == "1" else "0" for entry, flag in zip(entries, moved, strict=True)]
    drivers = [NIG(alpha=6, beta=-1, delta=0.5), Brownian(sigma=0.5)]
    sde = SDE(drivers, [*zip(column, ("1", "y1", "-2"), strict=True)], 1, drift=["y2", "0", "-y3"])
    gains = np.einsum("k,kjp->jp", WAVE_NUMBERS, sde.dynamics.coefficient_at(PLACES))
    rate = 1j * WAVE_NUMBERS @ sde.dynamics.drift_at(PLACES)
    rate -= sum(driver.exponent(gain) for driver, gain in zip(drivers, gains, strict=True))
    assert generated(sde, PLACES) == pytest.approx(rate * wave(PLACES), abs=1e-4)


@pytest.mark.parametrize("sizes", [(1, 0, 0), (0, 0, 1), (1, 0, -2), (0, 1, 1), (1, 1, 1)])
def test_an_event_along_any_of_the_axes(sizes):
    move = [f"{size}*z" if size else "0" for size in sizes]
    jump = Jump("1 + y2^2", move, marks={"z": {"law": "normal", "mean": 0.2, "std": 0.4}})
    k = WAVE_NUMBERS @ sizes
    rate = (1 + PLACES[1] ** 2) * (np.exp(0.2j * k - (0.4 * k) ** 2 / 2) - 1)
    assert generated(SDE(horizon=1, jumps=jump), PLACES) == pytest.approx(rate * wave(PLACES), abs=1e-4)


COEFFICIENT = np.array([[1, 0, 0], [0.3, 1, 0], [0, 0.2, 1]])
CUBE = Case(
    SDE([KOU, MERTON, Brownian(sigma=0.4)], COEFFICIENT.tolist(), 1),
    "cos(y1 - 0.5*y2 + 0.7*y3)",
    steps=2,
    points=[[0, 0, 0], [0.4, -0.3, 0.5]],
    limit=True,
    tolerance=0.02,
)
EXPONENT = sum(map(lambda one, gain: one.exponent(gain), CUBE.sde.drivers, WAVE_NUMBERS @ COEFFICIENT))
ROWS = (1 + EXPONENT / 2) ** -np.array([1.0, 2.0])
TRUTH = np.outer(ROWS, wave(CUBE.query.starts)).real, (np.exp(-EXPONENT) * wave(CUBE.query.starts)).real
EDGES = (np.array([-4, -1.2, 0.2, 1.4, 4]),) * 3
Y = np.array(np.meshgrid(*map(cell_nodes, EDGES), indexing="ij"))
EXACT = Guide(
    EDGES,
    np.multiply.outer(ROWS, wave(Y)).real,
    np.array([0.0, 1.0]),
    np.multiply.outer(np.exp(-EXPONENT * TIME_NODES), wave(Y)).real,
)


def covers(means, truth):
    return (np.abs(means.values - truth) <= 4.5 * means.stderr + means.bias).all()


def bump(centre, width):
    return np.exp(-np.square(Y.T - centre).T.sum(0) / (2 * width**2))


CHANGES = {
    "shifted": 0.01,
    "wrong at a point": 0.01 * bump([0, 0, 0], 0.4),
    "wrong in a rare spot": 0.1 * bump([1.3, 1.4, -1.5], 0.3),
}


@pytest.mark.parametrize(
    "name",
    [
        "wrong at a point",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("shifted", "wrong in a rare spot")),
    ],
)
def test_a_wrong_guide_does_not_move_the_mean(name):
    change, width = CHANGES[name], 1e-3
    guide = replace(EXACT, iterates=EXACT.iterates + change, evolution=EXACT.evolution + change)
    estimate = montecarlo.simulate(CUBE, guide=guide, width=width, budget=1e9, threads=1)
    for means, truth in zip((estimate, estimate.limit), TRUTH, strict=True):
        assert means.residual and covers(means, truth)
        assert (CUBE.z * means.stderr + means.bias <= width).all()
