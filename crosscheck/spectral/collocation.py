"""The values of one law on one periodic grid."""

import math
from functools import partial

import numpy as np

from crosscheck.spectral import events
from crosscheck.spectral.grid import PeriodicGrid, defined, payoff_modes, reads_state
from crosscheck.spectral.operators import Dense, Diagonal, Operator
from crosscheck.spectral.schedule import Stage, midpoint_stages, table_stages
from crosscheck.spectral.symbols import Law, Symbol
from levysde.analysis.growth import payoff_growth
from levysde.analysis.reach import reach
from levysde.formula.expression import Function
from levysde.model.problem import Query
from levysde.support.arrays import Array, Complex

_MOST_DENSE = 4500  # nodes: a matrix of 160 MB
_MOST_READ = 1 << 22  # nodes times points, or times the combinations of marks
_PARTS = {False: 4, True: 16}  # of a period, at first; more are cheap if nothing depends on the state


class Collocation:
    """Fourier collocation: a diagonal operator where the coefficients are constant, and else a dense one.

    A payoff that grows exponentially is written f = g·Σ exp(tilt·y) with g bounded, and the operator
    is conjugated by each exponential in turn. The running term is divided by the same sum.

    The limit of a problem that reads the time is found by the exponential midpoint rule, which is of second
    order, on three `schedules` that each halve the step.
    """

    def __init__(self, query: Query, law: Law, steps: tuple[int, ...]) -> None:
        self.query, self.law, self.steps = query, law, steps
        self.symbol = Symbol(query, law)
        dynamics, claim = query.dynamics, query.claim
        moves = [entry for event in dynamics.events for entry in event.move]
        self.coefficients = [*dynamics.functions, *moves, *([claim.discount] if claim.discount else [])]
        self.constant = not any(reads_state(function, query) for function in self.coefficients)
        switches = (part for f in (claim.payoff, claim.running) if f for part in f.switches())
        self.rough = any(reads_state(part, query) for part in switches) or not query.problem.all_formulas
        self.anchor = query.starts.mean(1, keepdims=True)
        self.tilts = self._tilts()
        if query.timed and law == "fixed":
            self.schedules = [midpoint_stages(query, _PARTS[self.constant] * k) for k in (4, 2, 1)]
        else:
            self.schedules = [table_stages(query, steps[-1])]

    def _tilts(self) -> list[Array]:
        query, none = self.query, [np.zeros((self.query.states, 1))]
        found = [growth.slope[0, 0] for growth in payoff_growth(query) if growth.slope is not None]
        if query.states > 1 or not found:
            return none
        slopes = [np.array([[slope]]) for slope in (min(*found, 0), max(*found, 0)) if slope]
        y = reach(query).samples(1e-16, 200)
        if not all(self._can_tilt(frozen, y, slope) for frozen in query.snapshots for slope in slopes):
            return none
        return slopes if len(slopes) == 2 else slopes + none

    def _can_tilt(self, frozen: Query, y: Array, slope: Array) -> bool:
        """Whether one step from the states y leaves exp(slope·y) a finite mean."""
        dynamics = frozen.dynamics
        coefficient, drift = dynamics.coefficient_at(y, finite=False), dynamics.drift_at(y, finite=False)
        gains = zip(dynamics.drivers, coefficient[0] * slope, strict=True)
        if not all(((d.strip[0] < gain) & (gain < d.strip[1])).all() for d, gain in gains):
            return False
        rates = [term[:, 0].real for term in self.symbol.terms(coefficient, drift, slope.astype(complex))]
        rates += [events.tilted_rate(event, self.query, y, slope) for event in dynamics.events]
        return bool((np.clip(rates, 0, None).sum(0) < frozen.rate).all())

    def bounded(self, function: Function, y: Array) -> Array:
        """The payoff or the running term, with any exponential growth divided out."""
        exponents = np.array([(tilt * (y - self.anchor)).sum(0) for tilt in self.tilts])
        return defined(function, self.query, y) * np.exp(-np.logaddexp.reduce(exponents))

    def envelope(self, tilt: Array) -> Array:
        """exp(tilt·y) at the case's points."""
        return np.exp((tilt * (self.query.starts - self.anchor)).sum(0))

    def cost(self, grid: PeriodicGrid) -> float:
        """About how many seconds `values` takes on one core; infinite if it would need too much memory.

        The weights are rough nanoseconds for each operation: the symbols, the reading of the points and, on a
        dense grid of N nodes, N² for each product and N³ for the factorisation. They only ration the work.
        """
        query, size = self.query, float(grid.size)
        points, rows, drivers = len(query.points), len(self.steps), len(query.dynamics.drivers)
        if size * points > _MOST_READ * 2 or size > (_MOST_READ if self.constant else _MOST_DENSE):
            return math.inf
        stages, steps = sum(map(len, self.schedules)), self.steps[-1]
        each = size * 400 * drivers + self._events_cost(grid) + 1e6 * query.timed
        nanoseconds = size * (points * (30 + rows) + 30 * rows)
        if query.claim.running:
            each += 2e6 * query.states**3
            nanoseconds += 5 * size * steps
        if not self.constant:
            products = 100 if self.law == "fixed" else steps / stages
            symbols = drivers * (400 if len(self.tilts) > 1 else 60)
            each += size**2 * (symbols + products / 2 + size / 50) + 4e6 * (len(self.schedules) > 1)
            nanoseconds += 2e4 * steps
        return 1e-9 * (nanoseconds + stages * each) * len(self.tilts) + 0.01

    def _events_cost(self, grid: PeriodicGrid) -> float:
        """For each place and each combination of marks: 2√N exponentials, and N products."""
        nanoseconds = 0.0
        for event in self.query.dynamics.events:
            varying = any(reads_state(entry, self.query) for entry in event.move)
            moves = events.rule_size(event, grid.fineness) * (grid.size if varying else 1)
            if moves > _MOST_READ:
                return math.inf
            nanoseconds += moves * (60 * math.sqrt(grid.size) + grid.size / 4)
        return nanoseconds

    def values(self, grid: PeriodicGrid) -> tuple[Array, float]:
        """The values, with axes (step, point), and how far they move when a schedule is refined.

        Each two schedules in a row are extrapolated to the fourth order, and those two results compared.
        """
        modes = self._modes(self.query.claim.payoff, grid)
        reader = grid.reader(self.query.starts, filtered=self.rough)
        kind = Diagonal if self.constant else Dense
        operators = [kind(self.query, self.symbol, grid, tilt, reader) for tilt in self.tilts]
        with np.errstate(all="ignore"):  # an unstable grid shows as a failure to converge
            found = np.array(
                [
                    sum(self._evolved(one, modes, stages) * self.envelope(one.tilt) for one in operators)
                    for stages in self.schedules
                ]
            )
            if len(found) == 1:
                return found[0], 0.0
            fine, coarse = (4 * found[:-1] - found[1:]) / 3
            return fine, float(np.nan_to_num(np.abs(fine - coarse).max(), nan=math.inf))

    def _modes(self, function: Function, grid: PeriodicGrid) -> Complex:
        return payoff_modes(partial(self.bounded, function), function.switches(), grid)

    def _evolved(self, operator: Operator, modes: Complex, stages: list[Stage]) -> Array:
        """The values at the reported steps, or only at the end if the stages are not the case's own steps."""
        u, rows = operator.from_modes(modes), []
        ends = np.array(self.steps if len(self.schedules) == 1 else [sum(s.steps for s in stages)])
        for frozen, steps, rate in stages:
            running = self._modes(frozen.claim.running, operator.grid) if frozen.claim.running else None
            wanted = set(ends[(ends > 0) & (ends <= steps)].tolist())
            counts = sorted({*wanted, steps})
            vectors = operator.advance(frozen, u, running, rate, counts)
            for count in counts:
                u = next(vectors)
                rows += [operator.read(u)] if count in wanted else []
            ends -= steps
        return np.array(rows)
