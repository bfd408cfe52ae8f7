"""The cases on which the verdict is measured: ordinary ones, and ones chosen to be awkward for it."""

from typing import Any

import numpy as np

from crosscheck.results.examples import example_files
from levysde import SDE, Brownian, Case, Kou, Merton, Stable, load_case

BELL = "exp(-y**2)"
BETA_SINE = load_case(example_files()["beta_sine"]).sde
(BETA,) = BETA_SINE.drivers
KOU = Kou(sigma=0.3, intensity=3, p_up=0.3, rate_up=4, rate_down=3)

_WIENER = SDE(Brownian(sigma=1), "1", 1)
_CRASHES = SDE(Merton(sigma=0.05, intensity=0.002, jump_mean=-3, jump_std=0.3), "1", 1)
_CALL, _PUT = "max(exp(y) - 1, 0)", "max(1 - exp(y), 0)"


def _case(title: str, sde: SDE, payoff: str, tolerance: float, **keys: Any) -> Case:
    return Case(sde, payoff, title=title, tolerance=tolerance, **{"steps": 8, "points": [0], **keys})


CASES = {
    "main": _case("the main case", BETA_SINE, BELL, 0.02, steps=16, points=[-1, 0, 1]),
    "one_row": _case("one row, so no slack from Bonferroni's bound", _WIENER, "cos(y)", 0.02, compare_at=[8]),
    "biased": _case(
        "two long steps, where the chain's bias exceeds the tolerance",
        SDE(KOU, "1 + 0.8*sin(2*y)", 1),
        BELL,
        0.01,
        steps=2,
    ),
    "unreached_digital": _case(
        "a digital that most runs never reach", _WIENER, "y > 4", 1e-4, paths=1000, compare_at=[8]
    ),
    "rough_digital": _case(
        "a digital under a varying coefficient", SDE(KOU, "1 + 0.5*sin(y)", 1), "y > 0.2", 0.03, steps=4
    ),
    "rare_jumps": _case("a crash on one path in 500", _CRASHES, _PUT, 0.002, compare_at=[1, 8]),
    "unseen_jumps": _case(
        "the same crash, with too few paths to see it", _CRASHES, "y < -1", 0.001, paths=500, compare_at=[8]
    ),
    "heavy_tail": _case(
        "a call with a variance but no third moment",
        SDE(Kou(sigma=0.2, intensity=0.5, p_up=0.5, rate_up=2.5, rate_down=3), "1", 1),
        _CALL,
        0.1,
        compare_at=[8],
    ),
    "stable": _case("a stable driver of index 1.2", SDE(Stable(alpha=1.2), "1 + 0.3*cos(y)", 1), BELL, 0.03),
    "hundred_paths": _case("a hundred paths on the main case", BETA_SINE, BELL, 0.5, paths=100),
    "hundred_skewed": _case(
        "a hundred paths on a lognormal call", _WIENER, _CALL, 5, paths=100, compare_at=[8]
    ),
    "thousand_rows": _case(
        "a thousand correlated rows", SDE(KOU, "1", 1), BELL, 0.04, steps=25, points=np.linspace(-2, 2, 40)
    ),
    "limit": _case("a put and its limit E f(Y_T)", SDE(KOU, "1", 1), _PUT, 0.01, compare_at=[8], limit=True),
    "barrier": _case(
        "survival between two barriers", SDE(KOU, "1", 1), "1", 0.03, steps=4, lower=-1, upper=0.8
    ),
    "two_clocks": _case(
        "two states whose drivers cannot share a clock",
        SDE([BETA, Brownian(sigma=1)], [[1, 0], [0, 1]], 1),
        "cos(y1)*cos(y2)",
        0.03,
        steps=4,
        points=[[0, 0]],
    ),
}

# A guide is solved for the case itself, or for one with a mistake that Monte Carlo must then correct.
_TAIL, _SPOT = "(y > 4.5)", "(abs(y - 0.3) < 1e-4)"  # each has a chance of about 1e-4
_GUIDED_ONE_ROW = CASES["one_row"].replace(tolerance=1e-3)
_GUIDED_BIASED = CASES["biased"].replace(tolerance=2e-3)
_FEW_PATHS = _GUIDED_ONE_ROW.replace(paths=2048)

GUIDED_CASES: dict[str, tuple[Case, dict[str, Any]]] = {
    "guided_main": (CASES["main"].replace(title="the main case at 1e-6", tolerance=1e-6), {}),
    "guided_limit": (CASES["limit"].replace(title="the put and its limit at 1e-5", tolerance=1e-5), {}),
    "guided_barrier": (CASES["barrier"].replace(title="the two barriers at 1e-6", tolerance=1e-6), {}),
    "wrong_guide": (
        _GUIDED_ONE_ROW.replace(title="one row, guided by a wrong diffusion"),
        {"sde": SDE(Brownian(sigma=1.1), "1", 1)},
    ),
    "wrong_guide_biased": (
        _GUIDED_BIASED.replace(title="two long steps, guided by a wrong coefficient"),
        {"sde": SDE(KOU, "1 + 0.75*sin(2*y)", 1)},
    ),
    "unseen_tail": (
        _FEW_PATHS.replace(title="a guide that is wrong in a tail which most runs never reach"),
        {"payoff": f"cos(y) + {_TAIL}"},
    ),
    "unseen_spot": (
        _FEW_PATHS.replace(title="a guide that is wrong in a spot which most runs never hit"),
        {"payoff": f"cos(y) + {_SPOT}"},
    ),
}
