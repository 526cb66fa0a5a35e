#!/bin/bash
# A product that is longer than the time limit. Two minutes before the limit the job stops, goes back
# into the queue, and later resumes from its checkpoint. --memory sets the size of a round, which is
# the most that is lost each time. Activate the environment that holds hpcbpx, then:
#   sbatch jobs/requeue.sbatch A.h5 B.h5 -o C.h5 --memory 8G [OPTIONS]
#SBATCH --job-name=hpcbpx
#SBATCH --account=CHANGE_ME
#SBATCH --partition=CHANGE_ME
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --time=01:00:00
#SBATCH --output=hpcbpx-%j.out
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --no-kill
set -u

# A round that is longer than the time limit would otherwise be tried for ever.
most_restarts=${HPCBPX_MOST_RESTARTS:-20}

report=hpcbpx-$SLURM_JOB_ID.json
rm -f "$report"
out_of_time=false
trap 'out_of_time=true' USR1

# In the background, since bash runs no trap while it waits for a command in the foreground.
hpcbpx multiply --ranks "$SLURM_NTASKS" --report "$report" --resume "$@" &
product=$!
$out_of_time || wait "$product"
status=$?
$out_of_time || exit "$status"

kill -TERM "$product"
wait "$product"
# The product may have finished at the last moment. mpiexec's status after a signal does not tell.
if [[ -e $report ]]; then
    exit 0
fi
if ((${SLURM_RESTART_COUNT:-0} >= most_restarts)); then
    echo "unfinished after $most_restarts restarts; submit again, with more --time or less --memory" >&2
    exit 1
fi
echo "out of time; going back into the queue" >&2
scontrol requeue "$SLURM_JOB_ID"
