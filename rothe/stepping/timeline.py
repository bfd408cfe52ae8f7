"""A problem's equations on one mesh at every calendar time."""

from rothe.stepping.discretisation import Discretisation

_KEPT_ENTRIES = 1 << 23  # 64 MB of matrices, which a second pass through the same times need not assemble


class Timeline:
    """From the equations of any one time, `first`. `entries` is about the number in the matrices of each."""

    def __init__(self, first: Discretisation) -> None:
        self.first = self._latest = first
        self.setting, self.space = first.setting.whole, first.space
        row = (2 * self.space.degree + 1) ** self.space.states
        self.entries = self.space.size * (row + self.space.size * (first.generator.matrix.dense is not None))
        self._kept: dict[float, Discretisation] = {}

    def at(self, time: float) -> Discretisation:
        self._latest = self._kept.get(time) or self._latest.at(time)
        if (len(self._kept) + 1) * self.entries <= _KEPT_ENTRIES:
            self._kept[time] = self._latest
        return self._latest
