#!/usr/bin/env bash
# sbatch [-N NODES] [-n RANKS] [-t TIME] launch/slurm/run.sbatch CASE.toml OUT [mcgms options]
#
# mcgms must be on the PATH when the job is submitted. Shortly before the time limit a two-phase run
# writes a checkpoint, and the job is queued again to continue from it.
#   MCGMS_LAUNCHER  default "srun --mpi=pmi2", for the MPICH wheel; for Open MPI, "srun --mpi=pmix"
#SBATCH --job-name=mcgms
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@180
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail
[ $# -ge 2 ] || { echo "usage: sbatch run.sbatch CASE.toml OUT [mcgms options]" >&2; exit 2; }
case_file=$1 out=$2
shift 2
read -ra launcher <<<"${MCGMS_LAUNCHER:-srun --mpi=pmi2}"

"${launcher[@]}" mcgms run "$case_file" -o "$out" --resume "$@" &
job=$! warned=
trap 'warned=1; kill -USR1 "$job"' USR1
wait "$job"
status=$?
if [ -n "$warned" ]; then # The signal has cut the first wait short.
  wait "$job"
  status=$?
  if [ "$status" = 75 ]; then # Stopped, with a checkpoint.
    exec scontrol requeue "$SLURM_JOB_ID"
  fi
fi
exit "$status"
