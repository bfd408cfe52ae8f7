"""Hosts made of network namespaces, and a Slurm on them.

All of it lives in one process namespace with its own mounts, and has no route to the real network. When the
first process there ends, as it does with this one, the kernel ends every other and removes the hosts.
"""

import subprocess
import sys
import time
from pathlib import Path

PATIENCE = 300  # seconds, after which a process counts as hung even on a slow and loaded machine
NODE_TIMEOUT = 90  # seconds until Slurm gives up a silent node: as its default of 300, after the ranks do
ADDRESSES = {"one": "127.0.0.1"}, {"east": "10.0.0.1", "west": "10.0.0.2"}

FIRST_PROCESS = """
import signal, sys
signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # reaps the orphans
print(flush=True)
sys.stdin.read()
"""
ON = """#!/bin/sh
exec ip netns exec "$1" unshare --uts sh -c 'hostname "$0" && exec "$@"' "$@"
"""
# What mpiexec gets for ssh. It hears nothing of a host that is cut off, and gives up on it after 75 s, as ssh
# does with ServerAliveInterval 25.
REMOTE_SHELL = """#!/bin/bash
while [[ $1 = -* ]]; do shift; done
here=$(dirname "$0")
"$here/on" "$1" sh -c "${*:2}" &>/dev/null &
while kill -0 $! 2>/dev/null && [ ! -e "$here/cut" ]; do sleep 0.5; done
if [ -e "$here/cut" ]; then sleep 75 && exit 255; fi
"""
SLURM = """
ClusterName=test
SlurmctldHost={head}
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=/run/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
TmpFS=/run/tmp-%n
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/slurmd-%n.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd-%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
SlurmdTimeout={timeout}
ReturnToService=2
KillWait=5
NodeName={nodes} CPUs=4 RealMemory=16000
PartitionName=all Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


def wait_until(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"nothing came of waiting for {seconds} s"
        time.sleep(0.5)


class Cluster:
    """One host on loopback, or two that are joined by a cable. Commands start on the first."""

    def __init__(self, folder: Path, hosts: int):
        self.folder, self.addresses = folder, ADDRESSES[hosts - 1]
        self.head, *self.others = self.addresses
        self.remote_shell = folder / "ssh"
        self.variables = {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
            "HOME": str(folder),
        }
        namespaces = ["--pid", "--fork", "--kill-child", "--mount-proc", "--net", "--ipc"]
        command = ["unshare", *namespaces, sys.executable, "-c", FIRST_PROCESS]
        self._keeper = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self._keeper.stdout.readline(), "namespaces cannot be made here"
        first = Path(f"/proc/{self._keeper.pid}/task/{self._keeper.pid}/children").read_text().strip()
        self._enter = ["nsenter", "--target", first, "--pid", "--mount", "--net", "--ipc"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._keeper.communicate(timeout=PATIENCE)

    def start(self):
        self._make_hosts()
        nodes = ",".join(self.addresses)
        settings = SLURM.format(head=self.head, nodes=nodes, folder=self.folder, timeout=NODE_TIMEOUT)
        (self.folder / "slurm.conf").write_text(settings)
        # The hosts see no control groups, and with version 1 Slurm does not look for any.
        (self.folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (self.folder / "state").mkdir()
        self.shell("(umask 077 && head -c 1024 /dev/urandom >/run/munge.key)")
        files = (f"--{name}-file=/run/munge.{name}" for name in ("key", "pid", "log", "seed"))
        self.shell(f"./on {self.head} munged --socket=/run/munge.socket {' '.join(files)}")
        self.shell(f"./on {self.head} slurmctld")
        for host in self.addresses:
            self.shell(f"./on {host} slurmd")
        self.wait_until_idle()

    def _make_hosts(self):
        for name, text in (("on", ON), ("ssh", REMOTE_SHELL)):
            (self.folder / name).write_text(text)
            (self.folder / name).chmod(0o755)
        lines = (f"{address} {host}\n" for host, address in self.addresses.items())
        (self.folder / "hosts").write_text("".join([*lines, "127.0.0.1 localhost\n"]))
        self.shell("mount -t tmpfs -o mode=755 run /run && mount -t tmpfs shm /dev/shm")
        self.shell("mount --bind hosts /etc/hosts")
        for host in self.addresses:
            self.shell(f"mkdir /run/tmp-{host} && ip netns add {host} && ip -n {host} link set lo up")
        # Slurm resolves no name on a host whose only address is 127.0.0.1.
        self.shell(f"ip -n {self.head} address add 127.0.0.2/8 dev lo")
        for other in self.others:
            self.shell(f"ip -n {self.head} link add eth0 type veth peer name eth0 netns {other}")
            for host, address in self.addresses.items():
                self.shell(f"ip -n {host} address add {address}/24 dev eth0 && ip -n {host} link set eth0 up")

    def command(self, line, folder, host=None):
        """The words that run a line of bash in that folder, on a host if one is named."""
        on = [self.folder / "on", host] if host else []
        return [*self._enter, "env", f"--chdir={folder}", *on, "bash", "-c", line]

    def shell(self, line, host=None):
        command = self.command(line, self.folder, host)
        done = subprocess.run(command, env=self.variables, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def slurm(self, line):
        return self.shell(line, self.head)

    def wait_until_idle(self):
        wait_until(lambda: self.slurm("sinfo --noheader --format=%t; squeue --noheader") == "idle")

    def cut_off(self, host):
        """Drop its packets silently, as a dead switch does. It keeps the shared file system."""
        (self.folder / "cut").touch()
        for end in (host, self.head):
            self.shell(f"tc -n {end} qdisc add dev eth0 root pfifo limit 0")

    def reconnect(self, host):
        for end in (host, self.head):
            self.shell(f"tc -n {end} qdisc delete dev eth0 root")
        (self.folder / "cut").unlink()

    def is_computing(self):
        """Whether a rank or a worker is left on any host."""
        pattern = r"^\S*python\S* .*(bin/crosscheck|crosscheck.parallel.worker)"
        return bool(self.shell(f"pgrep --full '{pattern}' || true"))
