#!/bin/bash
# A batch on a Slurm cluster:  sbatch batch.slurm STUDY.toml [OPTIONS OF crosscheck batch]
# Untried: it has not been run under Slurm. Adapt the resources and the environment to your site.
#SBATCH --job-name=crosscheck
#SBATCH --ntasks=128
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
# A job that is preempted starts again, and goes on from the finished work.
#SBATCH --requeue
#SBATCH --open-mode=append
# Jobs of this name run one after another. So a study that outlasts the time limit can be queued
# several times over.
#SBATCH --dependency=singleton
set -euo pipefail

study=${1:?usage: sbatch batch.slurm STUDY.toml [OPTIONS]}
shift

# Make `crosscheck` and its MPI available here, for example with one of
#   source "$HOME/crosscheck-env/bin/activate"
#   source "$HOME/miniforge3/bin/activate" crosscheck

# Compiled kernels. The folder may be shared between nodes, jobs and kinds of processor.
export CROSSCHECK_CACHE=${CROSSCHECK_CACHE:-${SCRATCH:-$PWD}/.crosscheck-cache}

# pmi2 suits MPICH; Open MPI needs pmix. `srun --mpi=list` shows what the site has.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit \
  crosscheck batch "$study" --threads "${SLURM_CPUS_PER_TASK:-1}" "$@"
