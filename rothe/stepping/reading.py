"""The values of a problem's solutions at given states, whether or not it reads the time."""

from functools import cached_property

import numpy as np

from levysde.support.arrays import Array
from rothe.backend.partition import Partition
from rothe.fem import Setting, Space
from rothe.stepping.evaluation import Evaluation, PointEvaluator

_AT_ONCE = 1e-14  # of the horizon: paths leave a point as they move just after 0, where a function may vanish


class Reader:
    """Reads each solution with the `PointEvaluator` of its own calendar time.

    Where a path waits for its first jump, the evaluator needs the share of f that remains unsmoothed. That
    share has decayed at the rates of all the times which the solution has passed.
    """

    def __init__(
        self, setting: Setting, space: Space, y: Array, start: Array, partition: Partition | None = None
    ) -> None:
        self.setting, self.query = setting, setting.query
        self._arguments = Evaluation(partition or Partition(space), y), start
        self.today = PointEvaluator(setting.frozen(_AT_ONCE * self.query.horizon), *self._arguments)

    def at(self, time: float) -> PointEvaluator:
        return PointEvaluator(self.setting.frozen(time), *self._arguments) if self.query.timed else self.today

    def _decay_varies(self, evaluator: PointEvaluator) -> bool:
        return self.query.timed and bool(np.isfinite(evaluator.decay).any())

    @cached_property
    def _remaining(self) -> Array:
        """The product of q/(q + decay) over the steps, with axes (last step, point)."""
        query = self.query
        decays = np.array([self.at(query.time_of(step)).decay for step in range(1, query.steps + 1)])
        return np.cumprod(query.rate / (query.rate + decays), axis=0)

    def iterate(self, u: Array, step: int) -> Array:
        """Rothe's iterate u_step."""
        evaluator = self.at(self.query.time_of(step))
        if self._decay_varies(evaluator):
            return evaluator.read(u, self._remaining[step - 1])
        return evaluator.iterate(u, step)

    def limit(self, u: Array, rule: list[tuple[float, float]]) -> Array:
        """u(T), of which exp(-∫ decay) remains. The `rule` for that has pairs (time, weight)."""
        if self._decay_varies(self.today):
            return self.today.read(u, np.exp(-sum(weight * self.at(time).decay for time, weight in rule)))
        return self.today.limit(u)
