"""Proposition 4.3: Rothe's iterates are the means of Y at the arrivals."""

from crosscheck.paper import judging, models
from crosscheck.paper.lab import Lab
from crosscheck.paper.records import (
    HOLDS,
    Evidence,
    PaperClaim,
    Plot,
    Series,
    Study,
)
from montecarlo import Estimate


def measure(lab: Lab) -> Study:
    case = models.BETA_SINE
    solved = lab.once(lambda: models.rothe_values(case))
    exact, chain = (lab.simulate(law, case, 5e-4, law=law) for law in ("exact", "chain"))
    steps, points = case.reported_steps, list(enumerate(case.starts[0]))

    def against_rothe(label: str, sampled: Estimate, k: int) -> Series:
        return Series.of(
            label, "sampled", steps, (sampled.values - solved.values)[:, k], sampled.stderr[:, k]
        )

    def judged(sampled: Estimate) -> Evidence:
        bounds = sampled.bias + solved.errors
        return judging.identity(
            sampled.values - solved.values, sampled.stderr, bounds, within=2e-3, what="largest difference"
        )

    iterates = [
        Series.of(f"Rothe, x = {x:g}", "computed", steps, solved.values[:, k], solved.errors[:, k])
        for k, x in points
    ]
    differences = [against_rothe(f"Y, x = {x:g}", exact, k) for k, x in points]
    apart = judging.between(
        judged(chain).measurements[0],
        1e-3,
        1,
        "They differ if the largest difference exceeds 0.001 by more than its band.",
    )
    return Study(
        "Rothe's method is Y at the arrivals",
        f"{models.BETA_SINE_DESCRIPTION} With n = 16, uᵢ comes from finite elements, and the mean of "
        "f(Y(tᵢ)) from refined chains, thinned to the arrivals and extrapolated. The proposition is about "
        "Y. The plain chain Ỹ, which the paper likens to Rothe's method, has the same means if a is "
        "constant.",
        (
            PaperClaim("Proposition 4.3", "uᵢ(x) = Eₓ f(Y(tᵢ)) for i = 1, …, n.", HOLDS, judged(exact)),
            PaperClaim(
                "Proposition 4.3, its scope",
                "Where a varies, the plain chain's means are not the uᵢ.",
                HOLDS,
                apart,
            ),
        ),
        (
            Plot("The iterates", "i", "uᵢ(x)", tuple(iterates), ""),
            Plot(
                "Monte Carlo less Rothe",
                "i",
                "difference",
                (*differences, against_rothe("plain chain, x = 1", chain, 2)),
                "",
            ),
        ),
    )
