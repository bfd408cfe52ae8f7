"""Every term at once between barriers, with the running term and the rebate chosen to fit a solution.

For a wave w, the function u = (1 + β(T - t)) w solves the problem with the payoff w, the rebate u wherever a
path lands, and the running term βw - (A - c)u. The iterates are (1 + βiT/n) w if the formulas run half a step
ahead. So with β = 0 the steps and the limit are both known, and otherwise one of them is.
"""

import math

import numpy as np

from crosscheck.audit.generated.draws import Draws, rounded
from crosscheck.audit.generated.equation import Equation, Wave, random_points
from crosscheck.audit.generated.model import Exact, Model
from crosscheck.audit.generated.schedule import Schedule
from levysde import Jump
from levysde.formula.scope import state_names

_RIPPLE = 0.6


def _applied(equation: Equation, wave: Wave) -> list[str]:
    """The terms of (A - c) w, for an equation whose moves do not vary."""
    symbols = ((part.strength, complex(part.symbol(wave.frequency))) for part in equation.parts)
    return [f"{strength}*{abs(s)}*cos({wave.angle} + {np.angle(s)})" for strength, s in symbols]


def _varying_event(equation: Equation, wave: Wave) -> tuple[Jump, str]:
    """An event whose exponential move depends on time and the state, and its term of A w."""
    rate, size, direction = equation.varying(1), equation.varying(0.5), equation.direction()
    jump = Jump(rate, [f"{entry}*{size}*z" for entry in direction], {"z": {"law": "exponential", "mean": 1}})
    s = f"({direction @ wave.frequency}*{size})"  # the symbol is 1/(1 - is) - 1
    return jump, f"-{rate}*{s}*({s}*cos({wave.angle}) + sin({wave.angle}))/(1 + {s}^2)"


def _between_barriers(equation: Equation, steps: int) -> Model:
    draw, states, horizon = equation.draw, equation.states, equation.schedule.horizon
    equation.add_drift_and_discount()
    wave, points = Wave.random(draw, states), random_points(draw, states)
    terms = _applied(equation, wave)
    if not (equation.jumps or equation.drivers) or draw.chance(0.4):
        jump, term = _varying_event(equation, wave)
        equation.jumps.append(jump)
        terms.append(term)

    ends = [[sign * draw.choice(math.inf, draw.uniform(1, 2)) for _ in range(states)] for sign in (-1, 1)]
    side = draw.choice(0, 1)
    ends[side][draw.choice(*range(states))] = (2 * side - 1) * draw.uniform(1, 1.5)
    # Beyond the barriers f is spoilt. Otherwise u would also solve the problem that has none.
    beyond = " + ".join(
        f"(1 - exp(min({sign}*({end} - {state}), 0)))"
        for sign, row in zip((-1, 1), ends, strict=True)
        for state, end in zip(state_names(states), row, strict=True)
        if math.isfinite(end)
    )

    known = draw.choice("steps", "limit") if equation.schedule.dates and draw.chance(0.6) else "both"
    growth = 0.0 if known == "both" else rounded(draw.uniform(-0.8, 0.8) / horizon)
    lead = horizon / steps / 2 if known == "steps" else 0.0
    w, height = f"cos({wave.angle})", f"(1 + {growth}*({horizon + lead} - t))" if growth else "1"
    rows = np.outer(1 + growth * horizon * np.arange(1, steps + 1) / steps, wave.at(points).real)
    return equation.model(
        f"{w} + {beyond}",
        points,
        lower=ends[0],
        upper=ends[1],
        running=f"{growth}*{w} - {height}*({' + '.join(terms)})",
        rebate=f"{height}*{w}",
        exact=Exact(None if known == "limit" else rows, None if known == "steps" else rows[-1]),
    )


def manufactured(draw: Draws, steps: int) -> Model:
    """Any terms in one state, with one barrier or two, and a rebate that sees the overshoot and the time."""
    schedule = Schedule.random(draw, draw.log_uniform(0.3, 2))
    equation = Equation(draw, schedule, ripple=_RIPPLE, moves_vary=False)
    for add in (equation.add_diffusion, equation.add_driver, equation.add_event):
        if draw.chance(0.6):
            add()
    return _between_barriers(equation, steps)


def manufactured_plane(draw: Draws, steps: int) -> Model:
    """Two correlated states that may jump together, with a rebate at barriers on either or both."""
    schedule = Schedule.random(draw, draw.log_uniform(0.3, 1.5), timed=0.3)
    equation = Equation(draw, schedule, states=2, ripple=_RIPPLE, moves_vary=False)
    equation.add_diffusion()
    if draw.chance(0.5):
        equation.add_event()
    return _between_barriers(equation, steps)
