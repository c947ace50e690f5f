#!/usr/bin/env bash
# sbatch [-N NODES] [-n RANKS] [-t TIME] launch/slurm/run.sbatch CASE.toml OUT [mcgms options]
#
# mcgms must be on the PATH when the job is submitted. Shortly before the time limit the run
# writes a checkpoint, and the job is queued again to continue from it.
#   MCGMS_LAUNCHER  "srun --mpi=pmix" for Open MPI; the default has --mpi=pmi2, for the MPICH wheel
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
read -ra launcher <<<"${MCGMS_LAUNCHER:-srun --mpi=pmi2 --kill-on-bad-exit}"
# Also for another srun line. If one rank dies, the rest would wait for it until the time limit.
export SLURM_KILL_BAD_EXIT=1

checkpoint_stamp() { stat -c '%i %y' "$out/checkpoint.h5" 2>/dev/null; }

warned= before=
trap 'warned=1 before=$(checkpoint_stamp); kill -USR1 "$!"' USR1
"${launcher[@]}" mcgms run "$case_file" -o "$out" --resume "$@" &
job=$!
wait "$job"
status=$?
if [ -n "$warned" ]; then # The signal has cut the first wait short.
  wait "$job"
  status=$?
  # Stopped, with a checkpoint. srun may have killed ranks that were slower to exit with 75.
  if [ "$status" = 75 ] || { [ "$status" -gt 128 ] && [ "$(checkpoint_stamp)" != "$before" ]; }; then
    exec scontrol requeue "$SLURM_JOB_ID"
  fi
fi
exit "$status"
