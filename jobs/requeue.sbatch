#!/bin/bash
# A product that is longer than the time limit. Two minutes before the limit the job stops, goes back
# into the queue, and later resumes from its checkpoint. --memory sets the size of a round, which is
# the most that is lost each time. It also goes back if it loses a node or its launcher. Activate the
# environment that holds hpcbpx, then:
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

# Slurm does not always set SLURM_NTASKS. Its list of tasks per node, such as 8(x3),4, is summed instead.
tasks=${SLURM_NTASKS:-$(($(tr '(,' '*+' <<<"$SLURM_TASKS_PER_NODE" | tr -d 'x)')))}

# The report is written after the result is verified and published.
report=hpcbpx-$SLURM_JOB_ID.json
rm -f "$report"

hpcbpx multiply --ranks "$tasks" --resume "$@" --report "$report" &
launcher=$!
out_of_time=false
trap 'out_of_time=true; kill -TERM "$launcher"' USR1

# A launcher may wait for a host that it cannot reach. It gets five seconds from the report or the signal.
patience=25
while kill -0 "$launcher" 2>/dev/null; do
    if { $out_of_time || [[ -e $report ]]; } && ((--patience == 0)); then
        kill -KILL "$launcher"
    fi
    sleep 0.2
done
wait "$launcher"
status=$?

if [[ -e $report ]]; then
    exit 0
elif ! $out_of_time && ((status == 1 || status == 2 || status == 127)); then # hpcbpx or the shell has said why
    exit "$status"
elif ((${SLURM_RESTART_COUNT:-0} >= most_restarts)); then
    $out_of_time && remedy=", with more --time or less --memory"
    echo "unfinished after $most_restarts restarts; submit again${remedy:-}" >&2
    exit 1
fi
# A launcher that gives up on a host may end with any status, even 0. A new allocation leaves that host out.
$out_of_time && cause="out of time" || cause="the launcher ended with status $status"
echo "$cause; going back into the queue" >&2
scontrol requeue "$SLURM_JOB_ID" || exit 1
