"""The commands under srun and sbatch, on one node, with each MPI."""

import math

import pytest
from cluster.hosts import wait_until

RUN = "crosscheck run tiny.toml --no-report"


@pytest.fixture
def cluster(one_host):
    return one_host


def test_run_on_two_tasks(user):
    user.run(f"srun -n2 --mpi={user.protocol} {RUN} --out two && {RUN} --out one")
    two, one = user.read("two/result.json"), user.read("one/result.json")
    assert (two["verdict"], two["ranks"]) == ("confirmed", 2) and two["rows"] == one["rows"]


def test_solve_on_two_tasks_in_a_job_script(user, installation):
    solve = f"srun --mpi={user.protocol} crosscheck solve plane.toml --accuracy 1e-3 --no-report --out out"
    user.run(f"sbatch --wait -n2 --wrap '{solve}'")
    result = user.read("out/result.json")
    assert (result["ranks"], result["backend"]) == (2, "scipy" if installation == "openmpi" else "dolfinx")
    # cos(y1) cos(y2) has the eigenvalue -(0.5² + 0.3²)/2, and a step is 1/2 long.
    assert math.isclose(result["rows"][-1]["rothe"], (1 + 0.17 / 2) ** -2, abs_tol=1e-3)


def test_run_and_batch_by_mpiexec_in_a_job_script(user, unbroken):
    batch = "crosscheck batch study.toml --no-report --out out"
    user.run(f"sbatch --wait -n2 --wrap 'mpiexec -n 2 {RUN} --out run && mpiexec -n 2 {batch}'")
    assert user.read("run/result.json")["ranks"] == user.read("out/batch.json")["ranks"] == 2
    user.assert_ends_like(unbroken, {})


def test_a_refutation_reaches_the_shell_as_1(user):
    (user.folder / "wrong.csv").write_text("step,y,value\n1,0,0.1\n2,0,0.1\n")
    user.run(f"srun -n2 --mpi={user.protocol} {RUN} --no-guide --no-spectral --against wrong.csv", status=1)


@pytest.mark.parametrize("protocol", ["none", "the other MPI's"])
def test_a_launch_that_mpi_cannot_join_exits_with_2(user, protocol):
    protocol = "none" if protocol == "none" else {"pmi2": "pmix", "pmix": "pmi2"}[user.protocol]
    output = user.run(f"srun -n2 --mpi={protocol} {RUN} --out out", status=2)
    assert output.count(f"srun --mpi={user.protocol}") == 1 and not (user.folder / "out").exists()


def test_a_second_start_of_mpi_in_one_step_is_no_refutation(user):
    process = user.start(f"srun -n2 --mpi={user.protocol} bash -c '{RUN} --out a && {RUN} --out b'")
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 0 or (process.returncode == 2 and "only once" in output), output
    assert user.read("a/result.json")["verdict"] == "confirmed"


@pytest.mark.parametrize("protocol", ["pmi2", "pmix"])
def test_one_task_runs_any_number_of_commands_under_any_protocol(user, protocol):
    commands = f"crosscheck --version && crosscheck example ruin >ruin.toml && crosscheck doctor && {RUN}"
    assert "on 1 core(s)" in user.run(f"srun -n1 --mpi={protocol} bash -c '{commands}'")


def test_a_farm_of_tasks_each_with_its_own_case(user):
    tiny = (user.folder / "tiny.toml").read_text()
    for number in range(2):
        (user.folder / f"c{number}.toml").write_text(tiny.replace("exp(-y**2)", f"{number} + cos(y)"))
    farm = "crosscheck run c$SLURM_PROCID.toml --no-report --out farm$SLURM_PROCID"
    assert "add --alone" in user.run(f"srun -n2 --mpi={user.protocol} bash -c '{farm}'", status=2)
    user.run(f"srun -n2 --mpi={user.protocol} bash -c '{farm} --alone'")
    values = [user.read(f"farm{number}/result.json")["rows"][-1]["rothe"] for number in range(2)]
    # cos has the eigenvalue -0.5²/2, and a step is 1/2 long.
    assert values == pytest.approx([number + (1 + 0.125 / 2) ** -2 for number in range(2)], abs=1e-3)


def test_an_interactive_shell_works_alone_and_its_steps_are_still_guarded(user):
    (user.folder / "typed.sh").write_text(
        f'[ "$SLURM_PROCID" = 0 ] || exit 0\n{RUN} --out plain; echo "plain $?" >seen\n'
        f'srun --overlap -n2 --mpi=none {RUN} --out twice; echo "twice $?" >>seen\n'
    )
    shell = f"srun -n2 --mpi={user.protocol} --pty bash typed.sh"
    output = user.run(f"""python3 -c 'import pty; pty.spawn("{shell}".split(), stdin_read=lambda _: b"")'""")
    assert (user.folder / "seen").read_text() == "plain 0\ntwice 2\n", output


def test_a_job_script_keeps_to_the_cores_that_it_was_given(user):
    user.run(f"sbatch --wait -c1 --wrap '{RUN} --out out'")
    assert user.read("out/result.json")["threads"]["each rank"] == "1"


@pytest.mark.parametrize(
    "line",
    [
        "sbatch --wait -n2 batch.slurm",
        "sbatch --wait -n2 batch.slurm missing.toml",
        "PATH=/usr/bin sbatch --wait -n2 batch.slurm study.toml",
        "SLURM_MPI_TYPE=unknown sbatch --wait -n2 batch.slurm study.toml",
    ],
    ids=["no study", "a missing study", "no environment", "an unknown protocol"],
)
def test_the_job_script_exits_with_2_on_a_bad_set_up(user, line):
    assert user.run(line, status=2).count("\n") >= 2


def test_a_cancelled_batch_goes_on_with_other_tasks(user, unbroken):
    user.hold_jobs()
    job = user.submit("-n2")
    kept = user.wait_until_held(2)
    user.run(f"scancel {job}")
    user.wait_for_end(job)
    assert not user.cluster.is_computing()
    user.release_jobs()
    assert user.wait_for_end(user.submit("-n1")) == "0:0", user.logs()
    user.assert_ends_like(unbroken, kept)


def test_a_requeued_batch_goes_on(user, unbroken):
    user.hold_jobs()
    job = user.submit("-n2")
    kept = user.wait_until_held(2)
    user.run(f"scontrol requeue {job}")
    wait_until(lambda: not user.cluster.is_computing())
    user.release_jobs()
    assert user.wait_for_end(job) == "0:0", user.logs()
    assert (user.job(job)["Restarts"], user.read("out/batch.json")["kept"]) == ("1", len(kept))
    user.assert_ends_like(unbroken, kept)


def test_an_array_shares_a_folder_and_takes_over_from_a_cancelled_task(user, unbroken):
    user.hold_jobs()
    job = user.submit("--array=0-1 -n1")
    kept = user.wait_until_held(2)
    assert "in use" in user.run("crosscheck batch study.toml --out out --no-report", status=2)
    user.run(f"scancel {job}_0")
    wait_until(lambda: user.job(f"{job}_0")["JobState"] == "CANCELLED")
    user.release_jobs()
    assert user.wait_for_end(f"{job}_1") == "0:0", user.logs()
    user.assert_ends_like(unbroken, kept)
