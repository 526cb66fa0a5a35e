#!/bin/bash
# One product, started by srun. Activate the environment that holds hpcbpx, then:
#   sbatch jobs/srun.sbatch A.h5 B.h5 -o C.h5 [OPTIONS]                       with MPICH
#   SLURM_MPI_TYPE=pmix sbatch jobs/srun.sbatch A.h5 B.h5 -o C.h5 [OPTIONS]   with Open MPI
#SBATCH --job-name=hpcbpx
#SBATCH --account=CHANGE_ME
#SBATCH --partition=CHANGE_ME
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --time=01:00:00
#SBATCH --output=hpcbpx-%j.out
#SBATCH --no-kill
set -u

report=hpcbpx-$SLURM_JOB_ID.json
rm -f "$report"
resume=()
for attempt in 1 2 3; do
    srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
        --kill-on-bad-exit=0 --no-kill hpcbpx multiply --report "$report" "${resume[@]}" "$@"
    status=$?
    # Up to 128 the status is hpcbpx's own. Above, a signal ended a task or the step.
    if ((status <= 128)); then
        exit "$status"
    fi
    # The report is written after the result is verified and published.
    if [[ -e $report ]]; then
        echo "the step was killed, but the result is complete" >&2
        exit 0
    fi
    echo "attempt $attempt of 3 was killed before the result was complete" >&2
    resume=(--resume)
done
exit "$status"
