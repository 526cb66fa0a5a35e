#!/bin/bash
# One product on hundreds of nodes, in groups that read and write the files themselves. The operands and the
# output belong on a parallel file system. Activate the environment that holds hpcbpx, then:
#   sbatch jobs/large.sbatch A.h5 B.h5 -o C.h5 [OPTIONS]                       with MPICH
#   SLURM_MPI_TYPE=pmix sbatch jobs/large.sbatch A.h5 B.h5 -o C.h5 [OPTIONS]   with Open MPI
#SBATCH --job-name=hpcbpx
#SBATCH --account=CHANGE_ME
#SBATCH --partition=CHANGE_ME
#SBATCH --nodes=256
#SBATCH --ntasks-per-node=4
#SBATCH --exclusive
#SBATCH --time=04:00:00
#SBATCH --output=hpcbpx-%j.out
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --no-kill
set -u

most_restarts=${HPCBPX_MOST_RESTARTS:-3}

# A few ranks with many threads each keep the masters' messages few. They share all cores of their node.
cores=$((${SLURM_CPUS_ON_NODE:-1} / ${SLURM_NTASKS_PER_NODE:-1}))

# The report is written after the result is verified and published.
report=hpcbpx-$SLURM_JOB_ID.json
rm -f "$report"

# Each group does without two of its nodes. Later options take the place of these.
srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --cpus-per-task=$((cores ? cores : 1)) --kill-on-bad-exit=0 --no-kill \
    hpcbpx multiply --groups auto --tolerate 2 --resume "$@" --report "$report" &
launcher=$!

# A launcher may wait for a host that it cannot reach. It gets five seconds from the report.
patience=25
while kill -0 "$launcher" 2>/dev/null; do
    if [[ -e $report ]] && ((--patience == 0)); then
        kill -KILL "$launcher"
    fi
    sleep 0.2
done
wait "$launcher"
status=$?

if [[ -e $report ]]; then
    exit 0
elif ((status == 1 || status == 2)); then # hpcbpx's own, and it has said why
    exit "$status"
elif ((${SLURM_RESTART_COUNT:-0} >= most_restarts)); then
    echo "unfinished after $most_restarts restarts; submit it again to go on from the stored tiles" >&2
    exit 1
fi
# Among so many nodes one may fail in a way that ends the step. A new allocation leaves it out.
echo "the step ended with status $status; going back into the queue, to go on from the stored tiles" >&2
scontrol requeue "$SLURM_JOB_ID"
