"""Quadrature over all the marks of a jump event, from the rules of each."""

import math
from functools import cached_property, lru_cache

import numpy as np

from levysde.model.event import Event
from levysde.support.arrays import Array
from rothe.backend.base import NotSolved
from rothe.fem import Setting
from rothe.generator.mark_rule import MarkRule

_LOOSEST = 1e-3  # of the payoff's scale: at a looser accuracy a rule would lose the shape of the tails
_EXACT_ATOMS = 1000  # times 2^order: so many are summed as they are, which a barrier needs
_OUTER = 2.0  # times the plane's nodes, for the marks that are not cut: a line is asked for two more digits
_MOST_COMBINED = 20_000  # combinations of marks in one rule
_NODES_PER_ORDER = (math.inf, math.inf, 4, 2, 1)  # of a mark, by the number of other marks
_MOST_PARTS = 8  # of a mixture, each of which has its own integral
_CHOOSING_ORDER = 6  # the chances of a mixture are the same at all orders, so they must be nearly exact
_KEPT = 64  # events times orders whose rules are kept


class EventRules:
    """Rules of one order for an event that may read the time.

    Each has marks, with axes (mark, atom), and their chances. `negligible` is the chance, at one event, of
    what they may miss. `count` is about the most events on a usual path, and 1 at least.
    """

    def __init__(self, setting: Setting, event: Event, order: int) -> None:
        self.setting, self.event, self.order, query = setting, event, order, setting.query
        self.count = max(
            event.probe_rate(setting.usual, t=query.calendar.extremes[:, None]).max() * query.horizon, 1
        )
        share = min(setting.accuracy / setting.scale, _LOOSEST) * 10.0 ** (-2 - order)
        self.negligible = max(share / self.count, 1e-16)
        self.marks = [MarkRule(setting, event, k, order, self.negligible) for k in range(len(event.marks))]

    def _most(self, others: int) -> float:
        """The most nodes for a mark with so many others, lest their product explode. Each order has more."""
        return 1 + self.order * _NODES_PER_ORDER[min(others, len(_NODES_PER_ORDER) - 1)]

    @cached_property
    def coarse(self) -> tuple[Array, Array]:
        """Few atoms, for where each costs an evaluation of u at every point of the plane.

        Marks of some effect smooth one another's integrand, and share the nodes.
        """
        share, most = 1 / max(sum(rule.effect > 1 for rule in self.marks), 1), self._most(len(self.marks) - 1)
        return _combined([rule.coarse(share, most) for rule in self.marks])

    @cached_property
    def inner(self) -> MarkRule | None:
        """The continuous mark of the largest effect, if there is any."""
        continuous = [rule for rule in self.marks if not rule.law.atoms]
        return (
            max(continuous, key=lambda rule: rule.effect)
            if len(continuous) > 1
            else next(iter(continuous), None)
        )

    @cached_property
    def outer(self) -> tuple[Array, Array]:
        """The rule of the other marks, with 0 for the inner one."""
        if self.inner:
            nothing = np.zeros(1), np.ones(1)
            return _combined(
                [
                    nothing if rule is self.inner else rule.coarse(_OUTER, self._most(len(self.marks) - 1))
                    for rule in self.marks
                ]
            )
        if math.prod(len(rule.fine[0]) for rule in self.marks) <= min(
            _EXACT_ATOMS * 2**self.order, _MOST_COMBINED
        ):
            return _combined([rule.fine for rule in self.marks])
        return _combined([rule.coarse(_OUTER ** (6 / len(self.marks))) for rule in self.marks])

    @cached_property
    def for_faces(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """A rough rule, and on a line one with the inner mark's fine rule: a face weighs a move by a function
        with many kinks."""
        rough = event_rules(self.setting, self.event, 1).coarse
        if self.inner and self.setting.query.states == 1:
            rules = [rule.fine if rule is self.inner else rule.coarse(0) for rule in self.marks]
            if math.prod(len(chances) for _, chances in rules) <= _MOST_COMBINED:
                return rough, _combined(rules)
        return rough, rough


event_rules = lru_cache(_KEPT)(EventRules)


@lru_cache(_KEPT)
def mixture(setting: Setting, event: Event) -> list[Event]:
    """Events whose sum is this one. A mark that only chooses among continuous ones is fixed in each."""
    if sum(not law.atoms for _, law in event.marks) > 1:
        for rule in EventRules(setting, event, _CHOOSING_ORDER).marks:
            if (choices := rule.choices) and len(choices[0]) <= _MOST_PARTS:
                name, marks = event.marks[rule.index][0], dict(event.marks)
                moves = (tuple(entry.given(**{name: z}) for entry in event.move) for z in choices[0].tolist())
                rates = map(event.rate.times, choices[1].tolist())
                return [Event.of(rate, move, marks) for rate, move in zip(rates, moves, strict=True)]
    return [event]


def _combined(rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The product of the marks' rules, with chances that sum to 1."""
    if math.prod(len(w) for _, w in rules) > max([_MOST_COMBINED, *(len(w) for _, w in rules)]):
        raise NotSolved("a jump has too many marks for a quadrature: merge some, or use simulate")
    marks, chances = np.empty((0, 1)), np.ones(1)
    for values, weights in rules:
        marks = np.vstack([np.repeat(marks, len(values), axis=1), np.tile(values, len(chances))])
        chances = np.outer(chances, weights / weights.sum()).ravel()
    return marks, chances
