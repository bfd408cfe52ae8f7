"""Prints Rothe's numbers in one and two states: at the cases' points, and on the borders between ranks."""

import json
import sys

from crosscheck.parallel import launch

comm = launch.start()

import numpy as np  # noqa: E402 - after the thread pools are sized
import reference  # noqa: E402

import rothe  # noqa: E402
from rothe.backend import Resources, choose  # noqa: E402
from rothe.fem import Mesh, Setting  # noqa: E402
from rothe.stepping import Discretisation, march  # noqa: E402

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


numbers = {"whole_solves": whole_solves, "two_cells": two_cells}[sys.argv[1]]()
found = {name: values.ravel().tolist() for name, values in numbers.items()}
everyones = [found] if comm is None else comm.gather(found)
if everyones:
    print(json.dumps(everyones))
