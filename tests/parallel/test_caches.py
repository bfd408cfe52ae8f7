"""Compiling under the conditions of a cluster: many at once, killed halfway, no home, no compiler."""

import json
import os
import shlex
import signal

import pytest

import crosscheck
import rothe
from levysde.support import jit

RUN = ("run", "tiny.toml", "--json", "--no-report")
BEST_BACKEND = "scipy" if rothe.backends()["dolfinx"] else "dolfinx"


def numbers(done):
    result = json.loads(done.stdout)
    assert result["verdict"] == "confirmed"
    return result["backend"], result["montecarlo"]["engine"], result["rows"]


@pytest.fixture(scope="module")
def warm(shared):
    result = crosscheck.run(shared.folder / "tiny.toml")
    assert result.backend == BEST_BACKEND and not result.notes
    return result.backend, result.montecarlo.engine, result.to_dict()["rows"]


def test_ranks_and_other_runs_start_together_on_a_cold_cache(processes, warm):
    runs = [processes.start(*RUN, f"--out={n}", ranks=n, CROSSCHECK_CACHE="cache") for n in (1, 2)]
    assert [numbers(processes.finish(run)) for run in runs] == [warm, warm]
    assert not list(processes.folder.glob("cache/build-*"))


@pytest.mark.slow
def test_a_cache_left_by_a_killed_compile_is_harmless(processes, warm):
    # This compiler leaves half of its output, and then waits to be killed.
    compiler = processes.folder / "slow-cc"
    compiler.write_text(
        '#!/bin/sh\nwhile [ $# -gt 0 ]; do [ "$1" = -o ] && echo half > "$2"; shift; done\n'
        f"touch {shlex.quote(str(processes.folder / 'stalled'))}\nexec sleep 1000\n"
    )
    compiler.chmod(0o755)
    for command in ("simulate", "solve")[: 1 + (BEST_BACKEND == "dolfinx")]:
        running = processes.start(
            command, "tiny.toml", CROSSCHECK_CACHE="cache", CC=shlex.quote(str(compiler))
        )
        processes.wait_for("stalled", running)
        os.killpg(running.pid, signal.SIGKILL)
        processes.finish(running)
        (processes.folder / "stalled").unlink()
    assert list(processes.folder.glob("cache/build-*"))
    assert numbers(processes.run(*RUN, "--out=first", CROSSCHECK_CACHE="cache")) == warm

    libraries = list(processes.folder.glob("cache/**/*.so"))
    assert libraries
    for library in libraries:  # as a node that lost power may leave them
        library.write_bytes(library.read_bytes()[: library.stat().st_size // 2])
    assert numbers(processes.run(*RUN, "--out=second", CROSSCHECK_CACHE="cache", ranks=2)) == warm


def test_no_writable_home(processes, warm):
    home = "/proc/nobody"  # which not even root can make
    unset = dict.fromkeys(("CROSSCHECK_CACHE", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR"))
    done = processes.run("run", "tiny.toml", "--json", "--out=out", ranks=2, HOME=home, **unset)
    assert numbers(done) == warm
    assert (processes.folder / "out" / "report.html").exists()
    assert "Traceback" not in done.stderr


def test_no_c_compiler(processes, warm):
    assert jit.compiler()
    done = processes.run(*RUN, ranks=2, CROSSCHECK_CACHE="cache", PATH=processes.folder / "empty", CC=None)
    backend, engine, rows = numbers(done)
    assert backend == "scipy" and engine != warm[1]
    assert [row["rothe"] for row in rows] == pytest.approx([row["rothe"] for row in warm[2]], abs=1e-8)
    assert any("no C compiler" in note for note in json.loads(done.stdout)["notes"])
