"""How many cores this process may keep busy."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# The cores that a job was given on this node, by Slurm, PBS and Grid Engine. The first that is set counts.
_GRANTS = ("SLURM_CPUS_ON_NODE", "SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS")
# The files of a control group that hold its CPU time and the period for it, in versions 2 and 1.
_QUOTA_FILES = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))


def visible_cores() -> int:
    """The cores on which this process can be scheduled."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_cores() -> int:
    """The visible cores, or as many as the scheduler has granted or the container's quota pays for."""
    texts = (os.environ.get(name, "") for name in _GRANTS)
    grants = [int(text) for text in texts if text.isdecimal() and len(text) < 12]
    return max(1, min([visible_cores(), *grants[:1], *quotas(Path("/"))]))


def quotas(root: Path) -> Iterator[int]:
    """The CPU quota, in cores rounded up, of each control group that holds this process and has one."""
    for group in _control_groups(root):
        for names in _QUOTA_FILES:
            with suppress(OSError, ValueError):  # no quota is written as "max" or as -1
                time, period = (int(word) for name in names for word in (group / name).read_text().split())
                if time > 0:
                    yield -(-time // period)


def _control_groups(root: Path) -> Iterator[Path]:
    """Their folders, up to the top. A container has its own group mounted as the top."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                own = Path(path.lstrip("/"))
                yield from (root / "sys/fs/cgroup" / controllers / group for group in (own, *own.parents))
