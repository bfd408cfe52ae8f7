"""Prints Rothe's numbers on each rank: at the cases' points, on the borders, and at its own nodes."""

import json
import sys

from crosscheck.parallel import launch

comm = launch.start()

import numpy as np  # noqa: E402 - after the thread pools are sized
import reference  # noqa: E402

import rothe  # noqa: E402
from levysde import SDE, Brownian, Case, Jump, Merton  # noqa: E402
from rothe.backend import Resources, choose  # noqa: E402
from rothe.fem import Mesh, Setting  # noqa: E402
from rothe.stepping import PAYOFF, Discretisation, Timeline, march  # noqa: E402
from rothe.stepping.limit import Plan, evolve  # noqa: E402

PLANE = reference.case("plane_beta_kou", steps=2)


def whole_solves():
    # The payoff's kinks put mesh lines on both axes, and a partition can only follow mesh lines.
    kinked = PLANE.replace(payoff="exp(-abs(y1) - abs(y2))", points=[[0, 0], [0, 0.5], [0.5, 0]])
    solution = rothe.solve(kinked, accuracy=0.02, threads=1, comm=comm)
    return {
        "one state": rothe.solve(reference.case("beta_sine", steps=4), comm=comm).values,
        "two states": solution.values,
        "their errors": solution.errors,
        "an iterate": solution.iterate(2)(np.linspace(-3, 3, 13), np.zeros(13)),
    }


def two_cells():
    """Ranks beyond the second have no cell, and the line between the cells is a border for certain."""
    mesh = Mesh((np.array([-4.0, 0.0, 4.0]), np.array([-4.0, 4.0])), (np.zeros(0), np.zeros(0)))
    backend = choose(None, 2, comm, [])
    resources = Resources(backend, comm if backend.name == "dolfinx" else None)
    discretisation = Discretisation(Setting(PLANE.query, 1e-2), mesh, 4, 0, resources)
    *_, nodal = march(discretisation, discretisation.payoff, PLANE.steps)
    border = np.array([[0.0, 0.0, 0.0], [-1.0, 0.0, 0.3]])
    values = discretisation.space.evaluation_matrix(border) @ discretisation.partition.whole(nodal)
    return {"on the border": values, "own cells": discretisation.partition.cells}


W, JUMPS = Brownian(sigma=0.7), Merton(sigma=0.3, intensity=1, jump_mean=0.1, jump_std=0.4)
MARKS = {"z": {"law": "exponential", "mean": 0.3}}
FORMS = {
    "penalties and a coupling": SDE(W, [[0], [1]], 1, drift=["y2", "-y1"], jumps=[Jump(12, [0.3, "-y1/2"])]),
    "penalties and axial jumps": SDE(JUMPS, [[1], [0]], 1, drift=["0", "y1"]),
    "events": SDE(
        W, [[1], [1]], 1, jumps=[Jump(1, m, MARKS) for m in ([0, "z"], ["z", "-z"], ["z*y2", "z"])]
    ),
    "time": SDE([W, W], [["1 + t", 0], [0.5, 1]], 0.3),
    "three states": SDE([JUMPS, W], [[1, 0], ["cos(y3)", 0], [0, 1]], 1, drift=[0, "y1", 0]),
}


def every_form():
    """Nine or 27 cells, so that two ranks part within a row of them. Each prints its own nodes alone."""
    found = {}
    for name, sde in FORMS.items():
        mesh = Mesh((np.array([-2, -0.7, 0.4, 2.5]),) * sde.states, (np.zeros(0),) * sde.states)
        case = Case(sde, "cos(y1 + y2)", steps=2, points=[[0] * sde.states], running="y2", limit=True)
        setting, resources = Setting(case.query, 1e-7), Resources(choose(None, sde.states, comm, []), comm)
        first = Discretisation(setting.frozen(case.query.time_of(1)), mesh, 6 - sde.states, 0, resources)
        if name in ("time", "penalties and a coupling"):
            found[name] = evolve(Timeline(first), PAYOFF, 1e-9, Plan(1e-2)).u
        else:
            (found[name],) = march(first, first.payoff, 1)
    return found


numbers = {"whole_solves": whole_solves, "two_cells": two_cells, "every_form": every_form}[sys.argv[1]]()
choose(None, 2, comm, []).release(comm)
found = {name: values.ravel().tolist() for name, values in numbers.items()}
everyones = [found] if comm is None else comm.gather(found)
if everyones:
    print(json.dumps(everyones))
