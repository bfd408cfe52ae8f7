#!/bin/bash
# A batch on a Slurm cluster:  sbatch batch.slurm STUDY.toml [OPTIONS OF crosscheck batch]
# As a job array, whose tasks share the study and its folder:  sbatch --array=1-8 --ntasks=16 batch.slurm ...
# Adapt the resources to your site.
#SBATCH --job-name=crosscheck
#SBATCH --ntasks=128
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
# A job that is preempted, or loses a node, starts again and goes on from the finished work.
#SBATCH --requeue
#SBATCH --open-mode=append

# The job's status is the one that crosscheck leaves in this file, or else 2. That of srun will not do: when
# it fails to start the tasks it may exit with 1, which means "refuted", or even with 0.
set -eu
trap 'exit 2' EXIT
ending=$(mktemp)
trap 'read -r status <"$ending" || status=2; rm -f "$ending"; exit "$status"' EXIT
: "${1:?usage: sbatch batch.slurm STUDY.toml [OPTIONS]}"

# The job inherits the environment in which sbatch is called. Or activate one here, such as
#   source "$HOME/crosscheck/bin/activate"
#   source "$HOME/miniforge3/bin/activate" crosscheck
#   eval "$(spack env activate --sh crosscheck)"
command -v crosscheck >/dev/null || { echo "crosscheck is not on PATH. Activate its environment." >&2; exit; }

# Compiled kernels. The folder may be shared between nodes, jobs and kinds of processor.
export CROSSCHECK_CACHE=${CROSSCHECK_CACHE:-${SCRATCH:-$PWD}/.crosscheck-cache}

# Open MPI needs pmix, and MPICH and its kin pmi2. For another of `srun --mpi=list`, set SLURM_MPI_TYPE.
protocol=${SLURM_MPI_TYPE:-$(MPI4PY_RC_INITIALIZE=0 python3 -c \
  'from mpi4py import MPI; print("pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2")')}

# A job that starts again numbers its steps from 0 again, and MPI names its files on a node after the step.
# So the numbers of earlier attempts are used up, or MPI would meet what those left when they were killed.
for ((attempt = 0; attempt < ${SLURM_RESTART_COUNT:-0}; attempt++)); do srun --mpi=none -N1 -n1 true; done

# The first task runs on this node, and writes the status. A task that fails as MPI starts may leave the rest
# waiting, so --wait ends them. It exceeds the usual SlurmdTimeout, so that a lost node still requeues the job.
cores=${SLURM_CPUS_PER_TASK:-1}
srun --mpi="$protocol" --cpus-per-task="$cores" --wait=600 \
  bash -c '"$@"; status=$?; [ "$SLURM_PROCID" != 0 ] || echo $status >"$0"; exit $status' "$ending" \
  crosscheck batch --threads "$cores" "$@"
