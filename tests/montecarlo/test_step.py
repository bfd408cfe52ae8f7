"""The one definition of a step: both engines on the same increments, and against the formula by hand."""

import ctypes

import numpy as np
import pytest

from levysde import SDE, Brownian, Case, Jump, Kou
from levysde.support import jit
from montecarlo.chain.guards import GuardedStep
from montecarlo.chain.scheme import Scheme
from montecarlo.chain.step import ROWS
from montecarlo.engines.codegen import formula_source
from montecarlo.engines.compiled import LANES
from montecarlo.paths.stepping import Inputs, _step

W = Brownian(sigma=1.0)
CLAIMS = Kou(intensity=1, p_up=0, rate_down=1, mean=-1.5)
RATE = 20.0


def problem(driver, a, drift, f, point, **more):
    return Case(SDE(driver, a, 1.0, drift), f, steps=4, points=[point], **more)


PLANE = problem([W, CLAIMS], [["sin(y2)", 0], [1, "y1"]], ["-y1", "cos(y1)"], "y1*y2", [0.3, 1])
CASES = {
    "two states": PLANE,
    "two barriers": problem(W, "1 + y^2/4", "-y", "exp(y)", 0.1, lower=-0.5, upper=0.6),
    "truncated": problem(W, "sqrt(y*(1 - y))", "0.3 - y", "y > 0", 0.5),
    "absorbed": problem(W, "sqrt(abs(y))", 0, "y > 0", 0.1),
    "mirrored at a pole": problem(W, 1, "1/y", "log(y)", 0.2),
    "superlinear": problem(W, "y^2", "y*(1 - y^2)", "1/y", 1.5),
    "a layer": problem(W, "sqrt(max(y, 0))", 0.3, 1, 0.05, lower=0),
    "a rotation": problem(W, [[0], [0.1]], ["y2", "-40*y1"], "y1", [1, 0]),
    "moved slopes": problem(CLAIMS, "1 + y/9", "2 + 0*y", 1, 0.1, lower=0),
    "a rebate in a box": problem(
        [W, CLAIMS],
        [[0.3, 0.2], [0.1, "y1"]],
        [0.1, "t"],
        1,
        [0, 0],
        lower=[-1, -1],
        upper=[1, 0.5],
        rebate="y1*y2 + t",
    ),
    "events and an account": Case(
        SDE(
            W,
            "0.2 + t/9",
            1,
            jumps=Jump(
                "9 + y^2", "z - w", {"z": {"law": "normal"}, "w": {"law": "pareto", "shape": 2, "scale": 0.1}}
            ),
        ),
        "y",
        steps=4,
        points=[0],
        upper=0.7,
        rebate="y",
        discount="y*t",
        running="cos(y)",
    ),
}


def aligned(values):
    """A copy on a boundary of 64 bytes, as the kernel's vectors need."""
    room = np.empty(values.size + 8)
    copy = room[-room.ctypes.data % 64 // 8 :][: values.size].reshape(values.shape)
    copy[:] = values
    return copy


def increments(scheme, rng):
    """With axes (term, row, lane). The steps are long, so that every guard acts."""
    high, low = rng.exponential(0.25, (2, len(scheme.terms), LANES)) * [[[1]], [[-1]]]
    timelike = np.array([[driver.spread(1.0) == 0] for driver in scheme.drivers])
    rows = [np.where(timelike, high / 3, high + low), high, low]
    return np.stack([*rows, *[high] * (ROWS - 3)], axis=1)


@pytest.mark.skipif(jit.compiler() is None, reason="no C compiler")
@pytest.mark.parametrize("name", CASES)
def test_both_engines_take_the_same_steps_on_the_same_increments(name):
    case, rng = CASES[name], np.random.default_rng(1)
    scheme = Scheme.of(case.query)
    program = GuardedStep(scheme).program()
    source, constants = formula_source(program)
    library, numbers = jit.load(source), np.append(program.parameters_at(RATE), constants)
    registers = np.ones((len(program.registers), LANES))
    registers[: case.sde.states] = case.starts
    for _ in range(12):
        drawn = aligned(np.vstack([increments(scheme, rng), rng.random((1, ROWS, LANES))]))  # then the time
        compiled, paid = aligned(registers), aligned(np.empty(LANES))
        library.advance(
            *(ctypes.c_void_p(x.ctypes.data) for x in (numbers, drawn, compiled)), ctypes.c_int64(1)
        )
        library.payoff(*(ctypes.c_void_p(x.ctypes.data) for x in (numbers, compiled, paid)))
        registers = program.run("advance", registers, drawn[:-1], RATE, drawn[-1, 0])
        assert np.isfinite(registers).all()
        np.testing.assert_allclose(compiled, registers, rtol=1e-12, atol=1e-14)
        np.testing.assert_allclose(paid, program.run("payoff", compiled)[0], rtol=1e-12, atol=1e-14)
    assert len(np.unique(registers[0])) > 8, "the paths should have moved apart"


def test_the_plain_step_and_the_paths_step_are_eulers():
    scheme, rng = Scheme.of(PLANE.query, plain=True), np.random.default_rng(2)
    (y1, y2), drawn = (y := rng.normal(size=(2, LANES))), increments(scheme, rng)
    dw, dx, dt = drawn[:, 0]
    by_hand = [y1 + np.sin(y2) * dw - y1 * dt, y2 + dw + y1 * dx + np.cos(y1) * dt]
    np.testing.assert_allclose(
        GuardedStep(scheme).program().run("advance", y, drawn, RATE), by_hand, atol=1e-14
    )
    along_path = _step(PLANE.sde, y, 0 * dt, Inputs(0 * dt, 0 * y), Inputs(dt, np.array([dw, dx])))
    np.testing.assert_allclose(along_path, by_hand, atol=1e-14)
