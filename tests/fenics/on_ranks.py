"""Under mpiexec: prints how far the distributed generator is from one process's, and who saw a refusal."""

import numpy as np
from fenics_meshes import MPI, disc, lagrange, line

import rothe
from levysde import SDE, CaseError, Jump, Stable

WORLD = MPI.COMM_WORLD
EVENTS = Jump("2 + y1", ["z", "z*y1"], {"z": {"law": "uniform", "low": -1, "high": 1}})
PLANE = SDE(Stable(alpha=1.3, beta=0.4, sigma=0.3), [["1 + y2/2"], ["y1"]], 1, ["y2", 1], jumps=EVENTS)


def pairing(sde, V):
    """∫ v A u for two functions that differ from node to node."""
    matrix = rothe.assemble_generator(sde, V)
    u, v = matrix.createVecs()
    x = V.tabulate_dof_coordinates()[: u.getLocalSize()]
    u.array[:] = np.sin(x @ [31, 17, 0])
    matrix.mult(u, v)
    return V.mesh.comm.allreduce(v.array @ np.cos(x @ [13, 29, 0]))


def difference(sde, mesh):
    return abs(pairing(sde, lagrange(mesh(WORLD), 2)) / pairing(sde, lagrange(mesh(MPI.COMM_SELF), 2)) - 1)


ring = difference(PLANE, lambda comm: disc(3, hole=1, comm=comm))
fewer_cells_than_ranks = difference(
    SDE(Stable(alpha=0.7), 1, 1, jumps=Jump(1, 0.3)), lambda comm: line(np.arange(2.0), comm=comm)
)
try:
    rothe.assemble_generator(
        SDE(jumps=Jump("y", 1), horizon=1), lagrange(line(np.arange(-1.0, 9), comm=WORLD), 2)
    )
    refused = 0
except CaseError:
    refused = 1
refusals = WORLD.allreduce(refused)
if WORLD.rank == 0:
    print(max(ring, fewer_cells_than_ranks), refusals)
