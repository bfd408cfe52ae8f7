"""A compiler with loose arithmetic is corrected or refused, and leaves nothing for a later run."""

import ctypes
import json
import shlex
import sys

import pytest

from levysde import SetupError
from levysde.support import jit

pytestmark = pytest.mark.skipif(jit.compiler() is None, reason="no C compiler")
CC = shlex.join(jit.compiler() or [])
ROUNDING = "double nearest(double x) { return (x + 0x1.8p52) - 0x1.8p52; }"


def wrapper(folder, flags):
    """A compiler that has the last word on its flags."""
    script = folder / "wrapped-cc"
    script.write_text(f'#!/bin/sh\nexec {CC} "$@" {flags}\n')
    script.chmod(0o755)
    return shlex.quote(str(script))


@pytest.fixture
def nearest(tmp_path, monkeypatch):
    """Rounds 2.25 in a kernel that the given compiler builds into a fresh cache."""
    monkeypatch.setattr(jit, "cache_folder", lambda: tmp_path)

    def build(compiler):
        monkeypatch.setenv("CC", compiler)
        library = jit.load.__wrapped__(ROUNDING)
        return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(("nearest", library))(2.25)

    yield build
    assert sys.float_info.min / 2 > 0  # flush-to-zero is off


@pytest.mark.parametrize(
    "flags", ["-fassociative-math -freciprocal-math -fno-signed-zeros", "-ffast-math", "-Ofast"]
)
def test_flags_in_cc_are_overruled(nearest, flags):
    assert nearest(f"{CC} {flags}") == 2


@pytest.mark.parametrize(
    ("flags", "fault"),
    [("-ffast-math", "reorders sums"), ("-freciprocal-math", "reciprocal"), ("-ffinite-math-only", "NaN")],
)
def test_a_compiler_that_cannot_be_overruled_is_refused(nearest, tmp_path, flags, fault):
    with pytest.raises(SetupError, match=fault):
        nearest(wrapper(tmp_path, flags))
    assert [file.name for file in tmp_path.iterdir()] == ["wrapped-cc"]


def test_each_compiler_has_its_own_kernels_and_a_node_without_one_takes_any(nearest, tmp_path):
    with pytest.raises(SetupError, match="no C compiler"):
        nearest("no-such-compiler")
    for flags in ("", "-g"):  # one command, whose file changes
        assert nearest(wrapper(tmp_path, flags)) == 2
    assert nearest("no-such-compiler") == 2
    assert len(list(tmp_path.glob("*.so"))) == 2


def test_monte_carlo_falls_back_and_a_later_run_is_unspoilt(processes):
    def simulate(out, compiler):
        words = ("simulate", "tiny.toml", "--json", "--no-report", "--out", out)
        return json.loads(processes.run(*words, CC=compiler, CROSSCHECK_CACHE="cache").stdout)

    loose = simulate("out", wrapper(processes.folder, "-ffast-math"))
    assert loose["montecarlo"]["engine"] != "compiled" and "reorders sums" in " ".join(loose["notes"])
    later, fresh = simulate("out", CC), simulate("fresh", CC)
    assert later["montecarlo"]["engine"] == "compiled" and later["rows"] == fresh["rows"]
