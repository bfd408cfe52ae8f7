"""Axes along which paths only hop between separate values, the sites: a count, a queue's length, a regime.

There the solution is needed at the sites alone, and the data may jump exactly on them. So each site gets a
cell of its own, in which every function is read at the site, and u is constant. Between two such cells lies
a seam: a cell so thin that the continuous elements can step from one constant to the next at no cost.
"""

from collections.abc import Iterator

import numpy as np

from levysde.analysis.reach import reach
from levysde.model.event import Event
from levysde.model.problem import Query
from levysde.support.arrays import Array, Mask

_SEAM = 1e-10  # of the gap between two sites; it leaves an error of about that relative size
_LEAST_GAP = 1e-4  # of the sites' size: a seam is then still some tens of roundings wide
_DIGITS = 12  # to which a site is rounded, so that three moves of 0.1 lead to 0.3
_FARTHEST = 1e-20  # the chance to get beyond the sites that are listed
_MOST_SITES = (1200, 20_000)  # that are followed on one axis and on more: some times what can get cells
_REPEATS = 8  # landings of one generation for each of those
_MOST_MOVES = 2_000_000  # from one generation of sites, beyond which they cannot be few
_FLAT = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])  # the quantiles at which a move is tried for flatness
_NUDGE = 1e-3  # of a quantile's chance: a move that this leaves unchanged is flat there
_MOST_ATOMS = 4096  # combinations of marks that are tried; the likeliest are kept


def sharp_marks(event: Event, y: Array, *, ends: bool = False) -> tuple[Array, Array]:
    """Marks, with axes (mark, atom), that give an atom of the move from the states y; and about its chance.

    Each mark is an atom of its law, or the move is flat in it, as min(claim, retention) is. With `ends` it
    may also be an end of its law, where the move's density breaks off.
    """
    marks, nudged, chances = np.empty((0, 1)), np.empty((0, 1)), np.ones(1)
    for _, law in event.marks:
        if law.atoms:
            values, weights = law.atoms
            beside = values
        else:
            limits = [end for end in law.ends if ends and np.isfinite(end)]
            values, beside = (np.append(law.below(_FLAT * share), limits) for share in (1, 1 - _NUDGE))
            weights = np.append(np.full(len(_FLAT), 1 / len(_FLAT)), np.ones(len(limits)))
        chances = np.outer(chances, weights).ravel()
        kept = np.argsort(-chances, kind="stable")[:_MOST_ATOMS]
        (old, new), chances = np.divmod(kept, len(values)), chances[kept]
        marks, nudged = np.vstack([marks[:, old], values[new]]), np.vstack([nudged[:, old], beside[new]])
    moves, others = (event.moves(y[..., None], part) for part in (marks, nudged))
    flat = np.broadcast_to((moves == others).all(0).any(0), chances.shape)
    return marks[:, flat], chances[flat]


def rounded(x: Array, scale: float) -> Array:
    """Without the rounding errors of a sum of moves of about that size."""
    digits = _DIGITS - np.floor(np.log10(np.maximum(np.abs(x), scale / 10))).astype(int)
    return np.array([round(value, places) for value, places in zip(x.tolist(), digits.tolist(), strict=True)])


def hops_only(query: Query, axis: int, usual: Array) -> bool:
    """Whether events move the state along an axis, and nothing else does at the `usual` states."""
    terms = [term for one in query.snapshots for term in one.dynamics.terms if term.moves_along(axis)]
    others = [term for term in terms if not isinstance(term, Event)]
    return len(others) < len(terms) and not any(term.probe(usual)[axis].any() for term in others)


def _hops(query: Query, axes: list[int], usual: Array, x: Array) -> Iterator[Array]:
    """Where each event takes a path from the values x on those axes, at any usual value of another."""
    y = np.repeat(usual[:, : 1 if len(axes) == len(usual) else None, None], len(x.T), axis=2)
    y[axes] = x[:, None]
    for event in dict.fromkeys(event for one in query.snapshots for event in one.dynamics.events):
        atoms = event.marks[0][1].atoms if len(event.marks) == 1 else None
        marks = atoms[0][None] if atoms else event.rough_rule[0]
        starts = y[:, event.probe_rate(y) > 0, None]
        for part in np.array_split(starts, 1 + starts.size * marks.shape[1] // _MOST_MOVES, axis=1):
            landings = (part + event.moves(part, marks))[axes].reshape(len(axes), -1)
            landings = landings[:, np.isfinite(landings).all(0)]
            yield np.unique(landings)[None] if len(axes) == 1 else landings


def _reached(query: Query, axes: list[int], usual: Array) -> Array | None:
    """The values that paths take on those axes together, a row for each, unless they are too many."""
    box, (lower, upper) = reach(query), np.array(query.claim.region)[axes].T[..., None]
    (low, high), scales = box.box(_FARTHEST)[axes].T[..., None], box.scale[axes]
    seen: dict[tuple[float, ...], None] = {}
    found, most = [query.starts[axes]], _MOST_SITES[len(axes) > 1]
    for _ in range(_MOST_SITES[0]):
        x = np.array([*map(rounded, np.hstack(found), scales)])
        x = x[:, ((lower < x) & (x < upper)).all(0)]
        fresh = dict.fromkeys(state for state in zip(*x.tolist(), strict=True) if state not in seen)
        if not fresh:
            return np.array([*seen]).T if seen else None
        seen, x, found = seen | fresh, np.array([*fresh]).T, []
        for landings in _hops(query, axes, usual, x[:, ((low <= x) & (x <= high)).all(0)]):
            found.append(landings)
            if len(seen) > most or sum(part.shape[1] for part in found) > _REPEATS * most:
                return None
    return None


def find_sites(query: Query, usual: Array) -> list[Array | None]:
    """For each axis, all values that paths take on it, unless they move otherwise than by hops or too freely.

    `usual` are states that paths visit. No site is on or beyond a barrier. The axes are followed together
    if they can be, as one may hold another back.
    """
    axes = [axis for axis in range(query.states) if hops_only(query, axis, usual)]
    together = _reached(query, axes, usual) if len(axes) > 1 else None
    found: list[Array | None] = [None] * query.states
    for axis in axes:
        values = _reached(query, [axis], usual) if together is None else together[axis]
        if values is not None:
            sites, least = np.unique(values), _LEAST_GAP * reach(query).scale[axis]
            found[axis] = (
                sites if (np.diff(sites) > _LEAST_GAP * np.maximum(np.abs(sites[1:]), least)).all() else None
            )
    return found


def nearest(sites: Array, x: Array) -> Array:
    return sites[np.searchsorted((sites[1:] + sites[:-1]) / 2, x)]


def site_edges(sites: Array, low: float, high: float, barriers: tuple[float, float], scale: float) -> Array:
    """Vertices from about `low` to about `high`, with a cell for each site and seams between them."""
    around = np.concatenate([[sites[0] - scale], sites, [sites[-1] + scale]])
    middles, gaps = (around[1:] + around[:-1]) / 2, np.diff(around)
    first, last = np.searchsorted(middles[1:-1], [low, high])
    inner = slice(first + 1, last + 1)
    ends = np.clip([min(middles[first], low), max(middles[last + 1], high)], *barriers)
    return np.sort(np.concatenate([ends, middles[inner], middles[inner] + _SEAM * gaps[inner]]))


def seams(edges: Array) -> Mask:
    """Which cells between those vertices are seams. A site's cell is at least half as wide as the gap."""
    h = np.diff(edges)
    return h < 4 * _SEAM * np.minimum(np.append(0, h[:-1]), np.append(h[1:], 0))
