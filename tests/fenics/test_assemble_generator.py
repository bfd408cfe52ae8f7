"""`assemble_generator` against closed forms, Fourier integrals and DOLFINx's own matrices."""

import math
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from fenics_meshes import MPI, basix, disc, dolfinx, lagrange, line
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve
from scipy.special import jn_zeros, ndtr

import rothe
from levysde import CGMY, SDE, Brownian, CaseError, Jump, Merton, SetupError, Stable

WIDTH = 0.15  # of a bell that is below 1e-9 on the unit sphere
STANDARD = {"law": "normal"}


def generator(sde, V, **time):
    matrix = rothe.assemble_generator(sde, V, **time)
    starts, columns, values = matrix.getValuesCSR()
    return csr_array((values, columns, starts), shape=matrix.getSize())


def nodes(V):
    return V.tabulate_dof_coordinates()[:, : V.mesh.topology.dim].T


def inner_nodes(V):
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    faces = dolfinx.mesh.exterior_facet_indices(topology)
    fixed = dolfinx.fem.locate_dofs_topological(V, topology.dim - 1, faces)
    return np.setdiff1d(np.arange(V.dofmap.index_map.size_local), fixed)


def quadrature(V):
    """Quadrature points with axes (state, point), and the matrix that integrates against each v."""
    element, mesh = V.element.basix_element, V.mesh
    t, weights = basix.make_quadrature(element.cell_type, 2 * element.degree + 4)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.topology.dim]
    sides = corners[:, 1:] - corners[:, :1]
    x = (corners[:, :1] + t @ sides).reshape(-1, mesh.topology.dim).T
    values = np.outer(np.abs(np.linalg.det(sides)), weights)[..., None] * element.tabulate(0, t)[0, :, :, 0]
    places = np.broadcast_arrays(V.dofmap.list[:, None], np.arange(x.shape[1]).reshape(-1, len(t), 1))
    return x, csr_array((values.ravel(), [part.ravel() for part in places]))


def dirichlet_solution(sde, V, source):
    """The u with -A u = source, and u = 0 on the boundary."""
    (x, tests), inner = quadrature(V), inner_nodes(V)
    u = np.zeros(tests.shape[0])
    u[inner] = spsolve(-generator(sde, V)[inner][:, inner].tocsc(), (tests @ source(x))[inner])
    return u


def one(x):
    return np.ones(x.shape[1])


def bell(x, width=WIDTH):
    return np.exp(-(x**2).sum(0) / (2 * width**2))


def on_bell(sde, x, width=WIDTH):
    """A_Y of the bell. Along a driver's column it is a bell on the line, and -Ψ multiplies its transform."""
    r, w = np.polynomial.legendre.leggauss(120)
    k, w = 9 / width * ((r + 1) / 2) ** 3, 13.5 / width * w * ((r + 1) / 2) ** 2
    total = -(sde.drift_at(x) * x).sum(0) / width**2 * bell(x, width)
    for noise in sde.dynamics.noises:
        size = np.linalg.norm(a := noise.at(x), axis=0)[:, None]
        along = (x * a).sum(0)[:, None] / size
        waves = noise.driver.exponent(size * k) * np.exp(1j * along * k - (k * width) ** 2 / 2)
        across = np.exp((along[:, 0] ** 2 - (x**2).sum(0)) / (2 * width**2))
        total -= across * width * math.sqrt(2 / math.pi) * (waves.real @ w)
    return total


def bell_error(sde, V, width=WIDTH):
    u = dirichlet_solution(sde, V, lambda x: -on_bell(sde, x, width))
    return math.sqrt(np.mean((u - bell(nodes(V), width)) ** 2))


@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.7])
def test_mean_exit_time_of_a_stable_process(alpha):
    """From the middle of (-1, 1) it is 1/Γ(1 + α). The layers (1 - x²)^(α/2) hold the order to 1."""
    errors = []
    for cells in (16, 32):
        V = lagrange(line(np.linspace(-1, 1, cells + 1)), 2)
        u = dirichlet_solution(SDE(Stable(alpha=alpha), 1, 1), V, one)
        errors.append(abs(u[np.abs(nodes(V)[0]).argmin()] * math.gamma(1 + alpha) - 1))
    assert errors[1] < 3e-3 and 0.9 < math.log2(errors[0] / errors[1]) < 1.1


def test_a_graded_mesh_resolves_the_layers():
    """The Cauchy process leaves (-1, 1) from x after the mean time √(1 - x²)."""
    t = np.linspace(-1, 1, 41)
    V = lagrange(line(np.sign(t) * (1 - (1 - np.abs(t)) ** 5)), 3)
    u = dirichlet_solution(SDE(Stable(alpha=1), 1, 1), V, one)
    assert u == pytest.approx(np.sqrt(1 - nodes(V)[0].clip(-1, 1) ** 2), abs=1e-4)


@pytest.mark.parametrize(
    ("driver", "degree"),
    [
        (Stable(alpha=1.5, beta=-0.7), 1),
        (Stable(alpha=1.95, beta=1), 2),
        (Stable(alpha=0.6, beta=0.5, sigma=0.2), 2),
        (CGMY(C=1, G=4, M=7, Y=1.2), 1),
        (Merton(intensity=1e6, jump_mean=0, jump_std=1e-3), 1),
    ],
)
def test_order_on_the_line(driver, degree):
    sde = SDE(driver, "-1 - 0.4*sin(2*y)", 1, "0.3*y")
    coarse, fine = (bell_error(sde, lagrange(line(np.linspace(-1, 1, n + 1)), degree)) for n in (32, 64))
    assert degree + 0.7 < math.log2(coarse / fine) < degree + 2.2 and fine < 10.0 ** -(degree + 1.5)


def test_order_in_the_plane_along_turning_columns():
    drivers = [Stable(alpha=1.5, beta=0.5), Brownian(sigma=0.5)]
    sde = SDE(drivers, [["1 + 0.3*y2", "0.3*y1"], ["0.5*sin(2*y1)", "1"]], 1, ["y2", "-y1"])
    coarse, fine = (bell_error(sde, lagrange(disc(rings), 2), 0.24) for rings in (3, 6))
    assert 2.6 < math.log2(coarse / fine) < 4 and fine < 2e-3


@pytest.mark.slow
def test_brownian_motion_on_the_disc():
    """The mean exit time is (1 - r²)/2, and the first eigenvalue j₀²/2. The polygon holds the order to 2."""
    sde, errors = SDE([Brownian(sigma=1)] * 2, [[1, 0], [0, 1]], 1), []
    for rings in (6, 12):
        V = lagrange(disc(rings), 2)
        errors.append(np.abs(dirichlet_solution(sde, V, one) - (1 - (nodes(V) ** 2).sum(0)) / 2).max())
    assert errors[1] < 1.5e-3 and 1.9 < math.log2(errors[0] / errors[1]) < 2.1
    (_, tests), inner = quadrature(V), inner_nodes(V)
    mass, u = (tests @ (tests / tests.sum(0)).T)[inner][:, inner], np.ones(len(inner))
    matrix = -generator(sde, V)[inner][:, inner].tocsc()
    for _ in range(6):
        u = spsolve(matrix, mass @ u)
    assert u @ matrix @ u / (u @ mass @ u) == pytest.approx(jn_zeros(0, 1)[0] ** 2 / 2, rel=2e-3)


def test_a_diffusion_is_the_usual_weak_form_on_the_boundary_too():
    import ufl

    V = lagrange(disc(3, hole=1), 2)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a = ufl.as_vector([1 + x[1], x[0]])
    form = (x[0] * u.dx(1) * v - ufl.dot(ufl.grad(u), ufl.div(ufl.outer(a, a) * v)) / 2) * ufl.dx
    expected = dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_dense()
    sde = SDE(Brownian(sigma=1), [["1 + t*y2"], ["y1"]], 2, [0, "y1"])
    assert generator(sde, V, t=1).toarray() == pytest.approx(expected, abs=1e-8)


def test_jumps_cross_a_hole_and_die_in_it():
    """On the constant 1, A gives minus the rate of the jumps that land outside."""
    V = lagrange(line(np.linspace(-1, 1, 21), keep=lambda x: np.abs(x) > 0.2), 2)
    (x,), tests = quadrature(V)
    stay = sum(
        ndtr((high - x - 0.1) / 0.5) - ndtr((low - x - 0.1) / 0.5) for low, high in [(-1, -0.2), (0.2, 1)]
    )
    driver = Merton(intensity=3, jump_mean=0.1, jump_std=0.5)
    assert generator(SDE(driver, 1, 1), V).sum(1) == pytest.approx(tests @ (3 * (stay - 1)), abs=1e-7)


@pytest.mark.slow
def test_a_ring_in_the_plane_as_a_driver_and_as_events():
    """The two are integrated in quite different ways: along lines, and by locating each landing place."""
    V = lagrange(disc(5, hole=2), 1)
    column, x = ["1 + 0.3*y2", "0.6*y1"], nodes(V)
    driver = SDE(Merton(intensity=3, jump_mean=0.2, jump_std=0.6, mean=0.6), [[a] for a in column], 1)
    events = SDE(jumps=Jump(3, [f"({a})*(0.2 + 0.6*z)" for a in column], {"z": STANDARD}), horizon=1)
    radius = np.linalg.norm(x, axis=0)
    u = (1 - radius) * (radius - 0.4) * (2 + x[0])
    first, second = (generator(sde, V) @ u for sde in (driver, events))
    assert np.abs(first - second).max() < 5e-3 * np.abs(first).max()


@pytest.mark.parametrize(
    ("move", "marks", "rate"),
    [
        ("0.2*z", "z", 5),
        pytest.param("0.12*z + 0.16*w", "zw", 5, marks=pytest.mark.slow),
        pytest.param("0.1*(z + w + p + q)", "zwpq", 5, marks=pytest.mark.slow),
        pytest.param("where(w < 0.3, 0.2*z, -0.2*z)", "zw", 5, marks=pytest.mark.slow),
        ("0.001*z", "z", 1e6),
    ],
)
def test_events_with_normal_moves_widen_a_bell(move, marks, rate):
    sde = SDE(jumps=Jump(f"{rate}*(2 + y)", move, dict.fromkeys(marks, STANDARD)), horizon=1)
    V, wider = lagrange(line(np.linspace(-1, 1, 31)), 2), math.hypot(WIDTH, 0.2 if rate == 5 else 0.001)
    (x, tests), v = quadrature(V), np.cos(3 * nodes(V)[0])
    expected = tests @ (rate * (2 + x[0]) * (WIDTH / wider * bell(x, wider) - bell(x)))
    share = 5e-4 if len(marks) < 3 else 5e-3  # Sobol's 1e-3 of the landings, which are 3 times the net change
    assert v @ generator(sde, V) @ bell(nodes(V)) == pytest.approx(v @ expected, rel=share)


def test_frequent_short_events_in_the_plane_act_as_a_diffusion():
    V, marks = lagrange(disc(4), 1), {"z": {"law": "discrete", "values": [-1e-4, 1e-4]}}
    events = generator(SDE(jumps=Jump(1e8, ["z", "z/2"], marks), horizon=1), V)
    diffusion = generator(SDE(Brownian(sigma=1), [[1], [0.5]], 1), V)
    assert (events - diffusion).toarray()[inner_nodes(V)] == pytest.approx(0, abs=2e-3)


def test_ruin_needs_a_condition_at_one_end_only():
    """With premium 2 and unit exponential claims at rate 1, survival is in proportion to 1 - exp(-y/2)/2."""
    claims = Jump(1, "-z", {"z": {"law": "exponential", "mean": 1}})
    V = lagrange(line(np.linspace(0, 4, 33)), 2)
    (y,), matrix = nodes(V), generator(SDE(drift=2, jumps=claims, horizon=1), V).toarray()
    matrix[y.argmax()] = top = y == y.max()
    survival = 1 - np.exp(-y / 2) / 2
    assert np.linalg.solve(matrix, top) == pytest.approx(survival / survival.max(), abs=1e-3)


@pytest.mark.slow
def test_two_ranks_give_the_matrix_of_one():
    mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or "mpiexec"
    command = [mpiexec, "-n", "2", sys.executable, "-m", "fenics.on_ranks"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    difference, refusals = done.stdout.split()
    assert float(difference) < 1e-10 and refusals == "2"


def test_refusals_name_their_cause():
    meshes, space = dolfinx.mesh, dolfinx.fem.functionspace
    mesh, plane = disc(1), SDE(Brownian(sigma=1), [[1], [1]], 1)
    squares = meshes.create_unit_square(MPI.COMM_SELF, 1, 1, meshes.CellType.quadrilateral)
    vectors, V = space(mesh, ("Lagrange", 1, (2,))), lagrange(mesh, 1)
    for sde, given, cause in [
        (plane, mesh, "V must be"),
        (None, V, "sde must be an SDE"),
        (plane, vectors, "vector or mixed"),
        (plane, vectors.sub(0), "view into a larger space"),
        (plane, space(mesh, ("DG", 1)), "discontinuous"),
        (plane, space(mesh, ("CR", 1)), "family CR"),
        (plane, lagrange(squares, 1), "quadrilateral cells"),
        (SDE(Brownian(sigma=1), 1, 1), V, "1 state.*2 dimension"),
        (SDE(jumps=Jump("1 + t", [1, 1]), horizon=1), V, r"jump\[0\].rate reads the time"),
        (SDE(jumps=Jump("y1", [1, 1]), horizon=1), V, "negative"),
        (SDE(jumps=Jump(1, ["sqrt(y1)", 1]), horizon=1), V, r"jump\[0\].move is undefined"),
        (SDE(Stable(alpha=1), [["log(y1)"], [1]], 1), V, "coefficient"),
    ]:
        with pytest.raises(CaseError, match=cause):
            rothe.assemble_generator(sde, given)


def test_without_dolfinx(monkeypatch):
    monkeypatch.setattr("rothe.backend._dolfinx_fault", lambda: "dolfinx is not installed")
    with pytest.raises(SetupError, match="assemble_generator needs DOLFINx, but dolfinx is not installed"):
        rothe.assemble_generator(SDE(Brownian(sigma=1), 1, 1), None)
