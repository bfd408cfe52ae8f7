"""A step of the chain on one core, beside NumPy, sdepy, diffrax and the bare random bits.

All solve dY = (1 + sin(Y)/2) dX from 0 with 64 steps in double precision, and average exp(-Y²) at the end.
Our time is that of a whole call of `simulate`, once it is compiled.
"""

import ctypes
from collections.abc import Callable

import numpy as np

from benchmarks import plain_numpy
from benchmarks.harness import Contender, compare, installed, one_core, race
from benchmarks.plain_numpy import BATCH, MAIN
from levysde import SDE, Driver, Merton
from levysde.support import jit
from montecarlo import simulate
from montecarlo.engines.kernels import standalone

STEPS = 64
MERTON = Merton(sigma=0.3, intensity=2.0, jump_mean=-0.2, jump_std=0.3)

_BITS = """#include "random.h"
uint64_t two_words_a_step(int64_t steps) {
    static Generator g;
    static Words out;
    for (; steps > 0; steps -= LANES / 2) {
        words(&g, out);
        __asm__ volatile("" : : "r"(out) : "memory");
    }
    return out[0];
}"""


def ours(name: str, driver: Driver, paths: int) -> Contender:
    sde = SDE(driver, "1 + 0.5*sin(y)", 1.0)
    case = MAIN.replace(sde=sde, steps=STEPS, compare_at=[STEPS], points=[0.0], paths=paths)
    return Contender(name, lambda: simulate(case, law="chain", threads=1).values.item(), paths * STEPS)


def in_batches(name: str, batch: Callable[[], float], batches: int) -> Contender:
    return Contender(name, lambda: np.mean([batch() for _ in range(batches)]), batches * BATCH * STEPS)


def with_sdepy() -> Callable[[], float]:
    import sdepy

    @sdepy.integrate(q=0, sources={"dt", "dw", "dj"})
    def process(t: float, y: np.ndarray) -> dict[str, np.ndarray]:
        a = 1 + 0.5 * np.sin(y)
        return {"dt": -MERTON.intensity * MERTON.jump_mean * a, "dw": MERTON.sigma * a, "dj": a}

    jumps = sdepy.norm_rv(a=MERTON.jump_mean, b=MERTON.jump_std)
    solver = process(
        x0=0.0, paths=BATCH, steps=STEPS + 1, lam=MERTON.intensity, y=jumps, rng=np.random.default_rng(0)
    )
    return lambda: float(np.exp(-(np.asarray(solver((0.0, 1.0)))[-1] ** 2)).mean())


def with_diffrax() -> Callable[[], float]:
    """Its fastest form: one diagonal system, an unsafe Brownian path, and no adjoint."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import diffrax
    import jax.numpy as jnp
    import lineax

    @jax.jit
    def mean(key: jax.Array) -> jax.Array:
        noise = diffrax.UnsafeBrownianPath((BATCH,), key)
        term = diffrax.ControlTerm(lambda t, y, _: lineax.DiagonalLinearOperator(1 + 0.5 * jnp.sin(y)), noise)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": STEPS}
        end = diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 1 / STEPS, jnp.zeros(BATCH), **options)
        return jnp.exp(-(end.ys**2)).mean()

    return lambda: float(mean(jax.random.key(0)))


def run(quick: bool) -> None:
    paths, batches, rounds = (1 << 17, 1, 1) if quick else (1 << 21, 4, 9)
    law, rng = plain_numpy.mixture(STEPS), np.random.default_rng(0)
    bits = jit.load(standalone(_BITS)).two_words_a_step
    with one_core():
        beta = [
            ours("montecarlo, beta driver", MAIN.sde.drivers[0], paths),
            in_batches(
                "NumPy mixture, beta driver", lambda: plain_numpy.chain(law, STEPS, BATCH, rng), batches
            ),
            Contender(
                "our two random words alone", lambda: bits(ctypes.c_int64(paths * STEPS)), paths * STEPS
            ),
        ]
        if installed("diffrax"):
            beta.append(in_batches("diffrax Euler, Brownian driver", with_diffrax(), batches))
        compare(race(beta, rounds), "ns a step", 1e9)
        if installed("sdepy"):
            merton = [
                ours("montecarlo, Merton driver", MERTON, paths),
                in_batches("sdepy, Merton driver", with_sdepy(), batches),
            ]
            compare(race(merton, rounds), "ns a step", 1e9)
            print("\nTheir means:", ", ".join(f"{contender.call():.3f}" for contender in merton))
