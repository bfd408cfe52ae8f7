"""The clusters, the installations that are tried on them, and a user who works there."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from cluster.hosts import PATIENCE, Cluster, wait_until

import crosscheck

ROOT = Path(__file__).parents[2]
PLANE = """
driver = [{family = "brownian", sigma = 0.5}, {family = "brownian", sigma = 0.3}]
sde = {coefficient = [[1, 0], [0, 1]], horizon = 1}
payoff = {f = "cos(y1) * cos(y2)"}
check = {steps = 2, points = [[0.0, 0.0]]}
"""
JOBS, UNHELD = 6, 3
# Jobs from the fourth on wait for the file "go", so that a batch can be caught in the middle.
HOLD = f"""
import socket, time
if case.seed >= {UNHELD}: open(f"held-{{socket.gethostname()}}-{{case.seed}}", "w").close()
while case.seed >= {UNHELD} and not os.path.exists("go"): time.sleep(0.1)
"""
# Open MPI runs as root, and its ranks yield while they wait, since the cores may be few. Two hosts speak
# TCP, or their MPI would find out that they share their memory. There MPICH uses libfabric, since a solve
# hung over UCX.
MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "FI_PROVIDER": "tcp",
}
ON_THE_CABLE = {"OMPI_MCA_btl": "self,tcp", "MPIR_CVAR_CH4_NETMOD": "ofi"}
ON_LOOPBACK = {"OMPI_MCA_btl": "self,vader", "OMPI_MCA_oob_tcp_if_include": "lo", "UCX_TLS": "self,sm"}


@pytest.fixture(scope="session")
def mpich():
    """The project's own environment, with the wheels of MPICH and DOLFINx."""
    return Path(sys.prefix)


@pytest.fixture(scope="session")
def openmpi(tmp_path_factory):
    """The documented install against the site's MPI, which is Debian's Open MPI."""
    folder = tmp_path_factory.mktemp("site") / "crosscheck"
    subprocess.run([ROOT / "dev", "install-site", folder], check=True)
    return folder


@pytest.fixture(scope="session")
def conda(tmp_path_factory):
    """The documented conda recipe, which has DOLFINx on Open MPI 5."""
    if not shutil.which("micromamba"):
        pytest.skip("micromamba is not installed")
    folder, recipe = tmp_path_factory.mktemp("conda") / "crosscheck", ROOT / "install" / "environment.yml"
    subprocess.run(["micromamba", "create", "--yes", "--prefix", folder, "--file", recipe], check=True)
    pip = [folder / "bin" / "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", ROOT]
    subprocess.run(pip, check=True)
    return folder


@pytest.fixture(params=["mpich", "openmpi", pytest.param("conda", marks=pytest.mark.slow)])
def installation(request):
    return request.param


@pytest.fixture
def user(request, installation, cluster, tmp_path, tmp_path_factory):
    """Each test module has its `cluster`."""
    prefix, cache = request.getfixturevalue(installation), tmp_path_factory.getbasetemp() / "cache"
    yield User(cluster, tmp_path, prefix, "pmi2" if installation == "mpich" else "pmix", cache)
    cluster.slurm("scancel --user=root")


@pytest.fixture
def two_hosts(tmp_path_factory):
    yield from _running(Cluster(tmp_path_factory.mktemp("hosts"), hosts=2))


@pytest.fixture(scope="session")
def one_host(tmp_path_factory):
    yield from _running(Cluster(tmp_path_factory.mktemp("host"), hosts=1))


def _running(cluster):
    with cluster:
        cluster.start()
        yield cluster


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The study's verdicts and Monte Carlo's values, from one process with no launcher."""
    folder = tmp_path_factory.mktemp("unbroken")
    write_inputs(folder)
    summary = crosscheck.run_batch(folder / "study.toml", out=folder / "out", report=False, threads=1)
    assert summary.counts["confirmed"] == JOBS
    return {job.name: job.row.montecarlo for job in summary.jobs}


def write_inputs(folder):
    shutil.copy(ROOT / "tests" / "parallel" / "tiny.toml", folder)
    shutil.copy(ROOT / "examples" / "batch.slurm", folder)
    (folder / "plane.toml").write_text(PLANE)
    (folder / "study.toml").write_text(f'cases = ["tiny.toml"]\n[sweep]\ncheck.seed = {[*range(JOBS)]}\n')


class User:
    """Types commands on the first host, in a folder with the cases, and with one installation active."""

    def __init__(self, cluster, folder, prefix, protocol, cache):
        self.cluster, self.folder, self.protocol = cluster, folder, protocol
        write_inputs(folder)
        (folder / ".alive").touch()
        self.variables = {
            **cluster.variables,
            **MPI_SETTINGS,
            **(ON_THE_CABLE if cluster.others else ON_LOOPBACK),
            "PATH": f"{prefix / 'bin'}:{cluster.variables['PATH']}",
            "CROSSCHECK_CACHE": str(cache),
            "PYTHONPATH": str(ROOT / "tests" / "parallel" / "planted"),
            "ALIVE": str(folder / ".alive"),
        }

    def hold_jobs(self):
        self.variables["BEFORE"] = HOLD

    def release_jobs(self):
        (self.folder / "go").touch()

    def start(self, line):
        return subprocess.Popen(
            self.cluster.command(line, self.folder, self.cluster.head),
            env=self.variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self, line, status=0):
        """The output, with that of any job scripts."""
        process = self.start(line)
        output = process.communicate(timeout=PATIENCE)[0] + self.logs()
        assert process.returncode == status, output
        return output

    def logs(self):
        return "".join(file.read_text() for file in sorted(self.folder.glob("slurm-*.out")))

    def submit(self, options):
        """Queue the shipped script on the study, and return the job's number."""
        line = f"sbatch --parsable {options} batch.slurm study.toml --out out --no-report"
        return self.run(line).partition("\n")[0]

    def job(self, number):
        """The fields of Slurm's record, such as JobState and ExitCode."""
        words = self.cluster.slurm(f"scontrol show job {number}").split()
        return dict(word.partition("=")[::2] for word in words)

    def wait_for_end(self, number):
        wait_until(lambda: not self.cluster.slurm(f"squeue --noheader --jobs={number}"))
        return self.job(number)["ExitCode"]

    def read(self, name):
        return json.loads((self.folder / name).read_text())

    def finished(self):
        """Which file each finished job's result is: doing a job again makes a new one."""
        files = self.folder.glob("out/*/result.json")
        return {file.parent.name: (file.stat().st_ino, file.stat().st_mtime_ns) for file in files}

    def wait_until_held(self, ranks):
        """Return the finished jobs, once each rank has a job that is held."""
        wait_until(lambda: len(list(self.folder.glob("held-*"))) >= ranks or "crosscheck:" in self.logs())
        assert len(self.finished()) == UNHELD, self.logs()
        return self.finished()

    def assert_ends_like(self, unbroken, kept):
        """The installations differ in their back ends and compilers, and so in the last digits."""
        jobs = self.read("out/batch.json")["jobs"]
        assert {job["verdict"] for job in jobs} == {"confirmed"}
        assert {job["name"]: job["row"]["montecarlo"] for job in jobs} == pytest.approx(unbroken, abs=1e-8)
        assert kept.items() <= self.finished().items()
