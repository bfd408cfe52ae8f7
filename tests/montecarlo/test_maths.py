"""The kernel's own elementary functions and random bits, and that its sources build elsewhere."""

import ctypes
import shutil
import subprocess
from importlib.resources import files

import mpmath
import numpy as np
import pytest

from levysde.support import jit
from montecarlo.engines.compiled import LANES
from montecarlo.engines.kernels import file_source, standalone

pytestmark = pytest.mark.skipif(jit.compiler() is None, reason="no C compiler")

UNARY = ("sin", "cos", "tan", "tanh", "exp", "log")
SOURCE = """#include "random.h"
#define MAP(name, value) void map_##name(const double *x, const double *y, double *out, int64_t n) { \\
    _Pragma("omp simd") for (int64_t k = 0; k < n; k++) out[k] = value; }
MAP(pow, v_pow(x[k], y[k])) MAP(min, v_min(x[k], y[k])) MAP(max, v_max(x[k], y[k]))
void raw(const uint64_t *seeds, uint64_t *out, int64_t rounds) {
    static Generator g;
    seed(&g, seeds);
    for (; rounds > 0; rounds--, out += LANES + 1) words(&g, out), out[LANES] = bits(&g.scalar);
}
""" + " ".join(f"MAP({name}, v_{name}(x[k]))" for name in UNARY)
SPECIAL = np.array([0, 1, -1, 2, -2, 3, -3, 0.5, -0.5, 5e-324, 800, -800, np.inf, -np.inf, np.nan])


def call(name, *arrays, count):
    pointers = [ctypes.c_void_p(array.ctypes.data) for array in arrays]
    getattr(jit.load(standalone(SOURCE)), name)(*pointers, ctypes.c_int64(count))


def ours(name, x, y=None):
    out = np.empty_like(x)
    call(f"map_{name}", x, x if y is None else y, out, count=len(x))
    return out


def ulps(values, function, *arguments):
    with mpmath.workprec(120):
        exact = [function(*map(mpmath.mpf, point)) for point in zip(*arguments, strict=True)]
        return max(abs(v - e) / np.spacing(abs(float(e))) for v, e in zip(values, exact, strict=True))


def spread(low, high, rng, signed=True):
    """Sizes spread over every decade, with as many of ordinary size."""
    sizes = np.append(10 ** rng.uniform(low, high, 1000), rng.uniform(0.1, 4, 1000))
    return sizes * rng.choice([-1, 1], 2000) if signed else sizes


@pytest.mark.parametrize(
    ("name", "low", "high", "most"),
    [
        ("sin", -300, 14, 3),
        ("cos", -20, 14, 3),
        ("tan", -20, 14, 5),
        ("tanh", -20, 3, 4),
        ("exp", -20, 2.85, 2),
        ("log", -320, 308, 2),
    ],
)
def test_functions_are_within_a_few_ulp(name, low, high, most):
    x = spread(low, high, np.random.default_rng(1), signed=name != "log")
    assert ulps(ours(name, x), getattr(mpmath, name), x) <= most


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_sine_and_cosine_keep_their_digits_beside_their_zeros(name):
    x = np.pi / 2 * np.arange(1.0, 2000)
    assert ulps(ours(name, x), getattr(mpmath, name), x) <= 3


def test_powers_are_within_a_few_ulp():
    rng = np.random.default_rng(2)
    x, y = spread(-15, 15, rng, signed=False), rng.uniform(-20, 20, 2000)
    assert ulps(ours("pow", x, y), mpmath.power, x, y) <= 3


@pytest.mark.parametrize("name", [*UNARY, "pow", "min", "max"])
def test_special_values_are_those_of_numpy(name):
    x, y = (grid.ravel() for grid in np.meshgrid(SPECIAL, SPECIAL))
    theirs = getattr(np, {"pow": "power", "min": "minimum", "max": "maximum"}.get(name, name))
    with np.errstate(all="ignore"):
        expected = theirs(x) if name in UNARY else theirs(x, y)
    np.testing.assert_allclose(ours(name, x, y), expected, rtol=1e-13, atol=1e-320)


def test_every_lane_gives_the_output_of_numpys_sfc64():
    streams = np.random.SeedSequence(3).spawn(LANES + 1)
    seeds = np.concatenate([stream.generate_state(3, np.uint64) for stream in streams])
    out = np.empty((100, LANES + 1), np.uint64)
    call("raw", seeds, out, count=100)
    np.testing.assert_array_equal(out.T, [np.random.SFC64(stream).random_raw(100) for stream in streams])


@pytest.mark.parametrize("compiler", ["cc", "clang", "aarch64-linux-gnu-gcc"])
def test_the_sources_draw_no_warning_from_any_compiler(compiler):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    command = [
        compiler,
        "-std=gnu11",
        "-fopenmp-simd",
        "-fsyntax-only",
        "-Wall",
        "-Werror",
        "-Wno-unused-function",
    ]
    for file in (files("montecarlo.engines") / "c").iterdir():
        done = subprocess.run(
            [*command, "-xc", "-"], input=file_source(file.name), text=True, capture_output=True
        )
        assert done.returncode == 0, done.stderr
