# # Leaving a disc by jumps
#
# A particle in the unit disc diffuses, is carried by a current, and makes stable jumps along a direction
# that turns from place to place:
#
#     dY = b(Y) dt + 0.6 dW + a(Y-) dX,    b(y) = (0.4 - y₂, y₁),    a(y) = (1, y₁).
#
# Its mean time to leave the disc solves -A u = 1 inside, with u = 0 everywhere outside. The generator A
# holds an integral over all jump sizes, which UFL cannot express. This demo shows how to
#
# - assemble A on a mesh of your own with `rothe.assemble_generator`,
# - impose the boundary condition and solve with ordinary DOLFINx and PETSc calls, and
# - check the result against sampled paths.
#
# Run it with `python demos/exit_from_a_disc.py`, or under `mpiexec`. It writes `exit_from_a_disc.png`.

# mpi4py comes first, since it loads the MPI library that DOLFINx needs.
from mpi4py import MPI  # isort: skip

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_vector
from matplotlib.figure import Figure
from petsc4py import PETSc
from scipy.spatial import Delaunay

import rothe
from levysde import SDE, Brownian, Stable
from montecarlo.paths import sample_paths

comm = MPI.COMM_WORLD

# ## The equation
#
# The coefficient has a row for each state and a column for each driver. X has infinitely many small jumps
# and no variance, and its jumps go mostly forwards. The horizon matters only to the sampled paths.

sde = SDE(
    drivers=[Brownian(sigma=0.6), Brownian(sigma=0.6), Stable(alpha=1.2, beta=0.5, scale=0.5)],
    coefficient=[["1", "0", "1"], ["0", "1", "y1"]],
    drift=["0.4 - y2", "y1"],
    horizon=6.0,
)

# ## The mesh
#
# Any mesh of straight triangles will do. This one joins rings of vertices, which rank 0 hands to DOLFINx.

RINGS = 6
rings = [k / RINGS * np.exp(2j * np.pi * np.arange(8 * k) / (8 * k)) for k in range(1, RINGS + 1)]
vertices = np.concatenate([[0], *rings]).view(float).reshape(-1, 2)
triangles = Delaunay(vertices).simplices.astype(np.int64)
given = slice(None if comm.rank == 0 else 0)
geometry = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
disc = mesh.create_mesh(comm, triangles[given], geometry, vertices[given])
V = fem.functionspace(disc, ("Lagrange", 2))

# ## Assembling and solving
#
# The matrix holds ∫ v A u. It already takes u to be 0 outside the mesh, which accounts for the paths that
# jump out. Those that diffuse out need the usual Dirichlet condition on the boundary.

A = rothe.assemble_generator(sde, V)
A.scale(-1)
load = assemble_vector(fem.form(ufl.TestFunction(V) * ufl.dx))
load.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)

disc.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(disc.topology))
condition = fem.dirichletbc(0.0, boundary, V)
A.zeroRowsLocal(boundary)
condition.set(load.array_w)

u = fem.Function(V)
solver = PETSc.KSP().create(comm)
solver.setOperators(A)
solver.setType("preonly")
solver.getPC().setType("lu")
solver.solve(load, u.x.petsc_vec)
u.x.scatter_forward()

# The rest runs on every rank alike, from the values at all nodes.

own = V.dofmap.index_map.size_local
nodes = np.vstack(comm.allgather(V.tabulate_dof_coordinates()[:own, :2]))
values = np.concatenate(comm.allgather(u.x.array[:own]))

# ## The check against sampled paths
#
# Euler's scheme looks at a path only at the ends of its steps. So it sees the exit half a step late, and
# misses short trips outside, which adds a bias of the order √step. Looking at every fourth step alone
# doubles that bias, and so twice the one time less the other is free of it.

START, STEPS, BATCHES = np.array([-0.5, 0.0]), 400, 5
STEP = sde.horizon / STEPS


def exit_times(paths, stride):
    outside = (paths.values[:, ::stride] ** 2).sum(axis=0) >= 1
    outside[-1] = True  # fewer than one path in 10,000 is still inside by then
    return (outside.argmax(axis=0) - 0.5) * stride * STEP


random, samples = np.random.default_rng(1), []
for _ in range(BATCHES):
    paths = sample_paths(sde, START, steps=STEPS, paths=2000, scheme="euler", seed=random)
    samples.append(2 * exit_times(paths, 1) - exit_times(paths, 4))
samples = np.concatenate(samples)
sampled, stderr = samples.mean(), samples.std() / np.sqrt(len(samples))
solved = values[np.linalg.norm(nodes - START, axis=1).argmin()]  # START is a vertex

# The mesh and the steps leave a bias, which 200,000 paths put at 0.6 ± 0.3%. So 1.5% is allowed for it.
# Beyond that, 3.9 standard errors give a false alarm for at most one seed in 10,000.

if comm.rank == 0:
    print(f"Mean exit time from {START}: {solved:.4f} by elements, {sampled:.4f} ± {stderr:.4f} by paths")
assert abs(solved - sampled) < 0.015 * solved + 3.9 * stderr

# ## The picture

if comm.rank == 0:
    figure = Figure(figsize=(6, 4.6), layout="constrained")
    axes = figure.add_subplot(aspect="equal", xlim=(-1.3, 1.3), ylim=(-1.2, 1.2), xlabel="y₁", ylabel="y₂")
    figure.colorbar(axes.tricontourf(*nodes.T, values.clip(0), 12, cmap="Blues"), label="mean exit time")
    axes.triplot(*vertices.T, triangles, color="grey", linewidth=0.2)
    for k, color in enumerate(["black", "tab:orange", "tab:red"]):
        path = paths.values[:, : round(exit_times(paths, 1)[k] / STEP + 1.5), k]
        axes.plot(*path, color=color, linewidth=0.8, marker="o", markersize=4, markevery=[0, -1])
    figure.savefig("exit_from_a_disc.png", dpi=110)
