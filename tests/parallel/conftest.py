"""Real processes: the installed command and the real mpiexec. Tests wait on conditions, never on time."""

import fcntl
import os
import shutil
import subprocess
import sys
import sysconfig
import time
from contextlib import suppress
from pathlib import Path

import pytest

PATIENCE = 240  # seconds, after which a process counts as hung even on a slow and loaded machine
HERE = Path(__file__).parent
PATH = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])


class Processes:
    """Starts commands in one folder. `ranks` puts mpiexec in front; keywords in capitals are variables."""

    def __init__(self, folder):
        self.folder, self.started = folder, []
        self._alive = folder / ".alive"
        self._alive.touch()
        shutil.copy(HERE / "tiny.toml", folder)

    def start(self, *words, ranks=None, program=None, **variables):
        command = (
            [sys.executable, HERE / "programs" / program]
            if program
            else [shutil.which("crosscheck", path=PATH)]
        )
        if ranks:
            command = [shutil.which("mpiexec", path=PATH), "-n", ranks, *command]
        environment = {
            **{name: value for name, value in os.environ.items() if not name.endswith("_THREADS")},
            "PYTHONPATH": os.pathsep.join([str(HERE / "planted"), str(HERE.parent)]),
            "ALIVE": str(self._alive),
            **variables,
        }
        process = subprocess.Popen(
            [*map(str, command), *map(str, words)],
            cwd=self.folder,
            env={name: str(value) for name, value in environment.items() if value is not None},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.started.append(process)
        return process

    def finish(self, process):
        output, errors = process.communicate(timeout=PATIENCE)
        return subprocess.CompletedProcess(process.args, process.returncode, output, errors)

    def run(self, *words, status=0, **options):
        done = self.finish(self.start(*words, **options))
        assert done.returncode == status, done.stdout + done.stderr
        return done

    def wait_until(self, condition, running=None):
        deadline = time.monotonic() + PATIENCE
        while not condition():
            assert running is None or running.poll() is None, self.finish(running)
            assert time.monotonic() < deadline
            time.sleep(0.02)

    def wait_for(self, name, running):
        self.wait_until((self.folder / name).exists, running)

    def wait_until_all_have_ended(self):
        """That includes the ranks and the workers, which are no children of this process."""

        def nobody_holds_the_lock():
            with self._alive.open() as file, suppress(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return True
            return False

        self.wait_until(nobody_holds_the_lock)

    def study(self, text="", *, seeds=None, name="study.toml"):
        sweep = "" if seeds is None else f'[sweep]\n"check.seed" = {list(seeds)}\n'
        (self.folder / name).write_text(f'cases = ["tiny.toml"]\n{text}{sweep}', encoding="utf-8")
        return self.folder / name

    def close(self):
        for process in self.started:
            if process.returncode is None:
                process.kill()
                self.finish(process)
        self.wait_until_all_have_ended()


def _processes(folder):
    processes = Processes(folder)
    yield processes
    processes.close()


@pytest.fixture
def processes(tmp_path):
    yield from _processes(tmp_path)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """Processes whose output several tests look at."""
    yield from _processes(tmp_path_factory.mktemp("shared"))
