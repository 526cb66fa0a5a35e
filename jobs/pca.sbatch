#!/bin/bash
# A Python program that goes on when a node is lost: the PCA of examples/pca.py. Activate the environment
# that holds hpcbpx, then:
#   sbatch jobs/pca.sbatch data.h5:/X 10 pca.npz [--tolerate 2]
# Slurm runs a copy of this file. To submit from another folder, set HPCBPX_PCA to the path of pca.py.
#SBATCH --job-name=hpcbpx
#SBATCH --account=CHANGE_ME
#SBATCH --partition=CHANGE_ME
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --time=01:00:00
#SBATCH --output=hpcbpx-%j.out
#SBATCH --no-kill
set -u

# The output appears only when it is complete, so it tells whether the job has succeeded.
output=${3:?give FILE[:DATASET], the number of components and the output file, before any option}
if [[ -e $output ]]; then
    echo "$output exists; remove it, or name another output" >&2
    exit 2
fi

# Slurm does not always set SLURM_NTASKS. Its list of tasks per node, such as 8(x3),4, is summed instead.
tasks=${SLURM_NTASKS:-$(($(tr '(,' '*+' <<<"$SLURM_TASKS_PER_NODE" | tr -d 'x)')))}

hpcbpx run --ranks "$tasks" "${HPCBPX_PCA:-examples/pca.py}" "$@" &
launcher=$!

# A launcher may wait for a host that it cannot reach. It gets five seconds from the output.
patience=25
while kill -0 "$launcher" 2>/dev/null; do
    if [[ -e $output ]] && ((--patience == 0)); then
        kill -KILL "$launcher"
    fi
    sleep 0.2
done
wait "$launcher"
status=$?

[[ -e $output ]] || exit $((status ? status : 1)) # a launcher that takes a signal may exit with 0
