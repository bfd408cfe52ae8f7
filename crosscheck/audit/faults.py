"""Ten mistakes that are easy to make in the plain problem, and the planting of any fault."""

import math
from dataclasses import replace

from crosscheck.audit.cases import BELL, BETA, BETA_SINE, KOU
from crosscheck.audit.explicit import explicit_jumps
from crosscheck.audit.fault import Fault, in_monte_carlo, in_rothe
from crosscheck.audit.records import Detection
from crosscheck.audit.sides import judged, sampled, solved, table
from crosscheck.audit.term_faults import TERM_FAULTS
from crosscheck.audit.truncation import truncated
from crosscheck.judging.sides import MONTE_CARLO, ROTHE, Side
from levysde import SDE, Brownian, Case, Driver
from levysde.case import tolerance_of

_TOLERANCE = 0.002
_MAIN = Case(BETA_SINE, BELL, steps=16, points=[-1, 0, 1], tolerance=_TOLERANCE)
_CONSTANT = _MAIN.replace(sde=SDE(BETA, "1", 1))
_KOU = _MAIN.replace(sde=SDE(KOU, "1 + 0.3*cos(y)", 1))
_PLANE = Case(
    SDE([Brownian(sigma=1)] * 2, [[1, 0], [0, 1]], 1),
    "cos(y1)*cos(y2)",
    steps=4,
    points=[[0, 0]],
    tolerance=_TOLERANCE,
)
_FACTORS = 100
_CUT = 2.0


def _with_driver(case: Case, driver: Driver) -> Case:
    return case.replace(sde=replace(case.sde, drivers=(driver,)))


def _drift_sign(case: Case) -> Case:
    (driver,) = case.sde.drivers
    return _with_driver(case, replace(driver, mean=-driver.b))


def _no_compensator(case: Case) -> Case:
    """∫ (u(x + az) - u(x)) ν(dz) is the compensated integral plus a drift of ∫ z ν(dz)."""
    (driver,) = case.sde.drivers
    jumps = sum(side.sign * float(side.moment(1, 0, math.inf)) for side in driver.sides)
    return _with_driver(case, replace(driver, mean=driver.b + jumps))


def _no_slope_term(case: Case) -> Case:
    """The form -∫ D u' v' alone, for D = (σa)²/2, is that of (D u')' = D u'' + σ² a a' u'."""
    ((a,),), (driver,) = case.sde.coefficient, case.sde.drivers
    slope, parameters = a.derivative(), case.sde.parameters
    sde = SDE(driver, a, case.sde.horizon, lambda y: driver.sigma**2 * a(y) * slope(y), parameters=parameters)
    return case.replace(sde=sde)


def _one_step_late(case: Case) -> Case:
    """Marches one step further at the same rate, and gives u_{i+1} as u_i."""
    steps = case.query.steps + 1
    sde = replace(case.sde, horizon=steps / case.rate)
    return case.replace(sde=sde, steps=steps, compare_at=[i + 1 for i in case.reported_steps])


def _short_domain(case: Case) -> Case:
    """Sets u = 0 outside a short interval, and does not measure what that costs."""
    return case.replace(lower=-_CUT, upper=_CUT)


def truncated_roots(case: Case) -> Case:
    return _with_driver(case, truncated(BETA, case.rate, _FACTORS))


def _fixed_times(case: Case) -> Side:
    """Estimates E f(Y_T) at the last step, which is the limit's row, in place of E f(Y_{t_n})."""
    both, last = sampled(case.replace(limit=True)), slice(-len(case.points), None)
    return Side(both.name, both.values[last], both.error[last], both.stderr[last], {})


FAULTS = {
    "drift_sign": in_rothe("the drift has the wrong sign", _MAIN, _drift_sign),
    "no_compensator": in_rothe("the jumps are not compensated", _KOU, _no_compensator),
    "no_slope_term": in_rothe("the weak form lacks its a' term", _MAIN, _no_slope_term),
    "explicit_jumps": Fault(
        "the jump term is explicit", ROTHE, _KOU, lambda case: table(ROTHE, *explicit_jumps(case))
    ),
    "step_index": in_rothe("the step index is off by one", _MAIN, _one_step_late),
    "short_domain": in_rothe(f"the domain is cut at |y| = {_CUT:g}", _MAIN, _short_domain),
    "fixed_times": Fault(
        "fixed times stand for gamma times", MONTE_CARLO, _MAIN.replace(compare_at=[16]), _fixed_times
    ),
    "plain_chain": Fault(
        "the plain chain stands for Y", MONTE_CARLO, _MAIN, lambda case: sampled(case, law="chain")
    ),
    "separate_clocks": Fault(
        "separate clocks are left unrefined",
        MONTE_CARLO,
        _PLANE,
        lambda case: sampled(case, law="chain", clock="separate"),
    ),
    "truncated_roots": in_monte_carlo(
        f"the root series stops at {_FACTORS} a side", _CONSTANT, truncated_roots
    ),
    **TERM_FAULTS,
}


def detections(names: list[str], seed: int) -> list[Detection]:
    """Plant each of the faults, which share one case, and judge the result against the sound other side."""
    case = FAULTS[names[0]].case.replace(seed=seed)
    rothe = solved(case)
    monte_carlo = sampled(case, rothe.error)
    control, found = judged(case, rothe, monte_carlo).verdict, []
    for name in names:
        fault = FAULTS[name]
        faulty = fault.compute(case)
        sides = (rothe, faulty) if fault.side == MONTE_CARLO else (faulty, monte_carlo)
        judgement = judged(case, *sides)
        found.append(
            Detection.of(name, fault.description, fault.side, judgement, control, tolerance_of(case))
        )
    return found
