"""Python loads this into every process that the parallel tests start, through PYTHONPATH.

Each process holds a shared lock on $ALIVE, by which a test knows when the last of them has ended.
$BEFORE and $AFTER are statements to run around the Monte Carlo part of each job: the planted faults.
"""

import fcntl
import os
import sys
import threading
from importlib.machinery import PathFinder
from pathlib import Path

fcntl.flock(os.open(os.environ["ALIVE"], os.O_RDONLY), fcntl.LOCK_SH)


def stall(marker="stalled"):
    """Tell the test that this point is reached, and wait there to be killed."""
    Path(marker).touch()
    threading.Event().wait()


def plant(module):
    original = module.Job.simulate

    def simulate(job, *arguments, **options):
        names = {"case": job.case, "rank": job.comm.rank if job.comm else 0, "os": os, "stall": stall}
        exec(os.environ.get("BEFORE", ""), names)
        original(job, *arguments, **options)
        exec(os.environ.get("AFTER", ""), names)

    module.Job.simulate = simulate


class Planter:
    """Waits for the import, so that a process loads nothing earlier than it would on its own."""

    @staticmethod
    def find_spec(name, path, target=None):
        if name != "crosscheck.job":
            return None
        spec = PathFinder.find_spec(name, path)
        execute = spec.loader.exec_module
        spec.loader.exec_module = lambda module: (execute(module), plant(module))
        return spec


sys.meta_path.insert(0, Planter)
