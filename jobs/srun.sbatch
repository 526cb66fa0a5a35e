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

# The report is written after the result is verified and published.
report=hpcbpx-$SLURM_JOB_ID.json
rm -f "$report"

# A launcher may wait for a host that it cannot reach. It gets five seconds from the report.
await() {
    local patience=25
    while kill -0 "$1" 2>/dev/null; do
        if [[ -e $report ]] && ((--patience == 0)); then
            kill -KILL "$1"
        fi
        sleep 0.2
    done
    wait "$1"
}

# Slurm takes a failed node out of the job, but not out of the job's variables. It may need SlurmdTimeout,
# five minutes by default, to notice, so this waits until a step starts on every node that it lists.
forget_lost_nodes() {
    local deadline=$((SECONDS + 600)) count nodes each
    ((${SLURM_JOB_NUM_NODES:-1} > 1)) || return 0
    export SLURM_OVERLAP=1 # A step that lost a node may never give its processors back.
    while read -r count nodes < <(squeue --noheader --jobs="$SLURM_JOB_ID" --format='%D %N'); do
        if ((count < SLURM_JOB_NUM_NODES)); then
            each=$(tr , '\n' <<<"$SLURM_TASKS_PER_NODE" | cut -d'(' -f1 | sort -n | head -1)
            tasks=$((each * count))
            export SLURM_{,JOB_}NODELIST="$nodes" SLURM_{NNODES,JOB_NUM_NODES}="$count"
            export SLURM_{NTASKS,NPROCS}="$tasks" SLURM_TASKS_PER_NODE="$each(x$count)"
            echo "going on without a lost node, on $nodes" >&2
        fi
        timeout 30 srun --quiet --mpi=none true && return 0
        ((SECONDS < deadline)) || break
        sleep 2
    done
    echo "cannot start on all nodes of the job; submit it again with --resume" >&2
    return 1
}

resume=()
for attempt in 1 2 3; do
    ((attempt == 1)) || forget_lost_nodes || exit 1
    srun --mpi="${SLURM_MPI_TYPE:-pmi2}" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" \
        --kill-on-bad-exit=0 --no-kill hpcbpx multiply "${resume[@]}" "$@" --report "$report" &
    await $!
    status=$?
    # The report decides, since a launcher that gives up on a host or takes a signal may exit with 0.
    if [[ -e $report ]]; then
        ((status == 0)) || echo "the launcher ended with status $status, but the result is complete" >&2
        exit 0
    elif ((status == 1 || status == 2)); then # hpcbpx's own, and it has said why
        exit "$status"
    fi
    echo "attempt $attempt of 3 ended with status $status before the result was complete" >&2
    resume=(--resume)
    sleep 2 # for a master that has lost its launcher to let go of the checkpoint
done
exit 1
