#!/bin/bash
# Strong scaling: the same product on 1, 2, 4, ... ranks, up to the whole allocation. The reports and
# a table, scaling.csv, go to the directory hpcbpx-JOB. Activate the environment that holds hpcbpx, then:
#   sbatch jobs/sweep.sbatch A.h5 B.h5 [OPTIONS]
#SBATCH --job-name=hpcbpx
#SBATCH --account=CHANGE_ME
#SBATCH --partition=CHANGE_ME
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --time=01:00:00
#SBATCH --output=hpcbpx-%j.out
set -euo pipefail

# Slurm does not always set SLURM_NTASKS. Its list of tasks per node, such as 8(x3),4, is summed instead.
tasks=${SLURM_NTASKS:-$(($(tr '(,' '*+' <<<"$SLURM_TASKS_PER_NODE" | tr -d 'x)')))}

directory=hpcbpx-$SLURM_JOB_ID
mkdir -p "$directory"
trap 'rm -f "$directory/C.h5"' EXIT

counts=()
for ((ranks = 1; ranks < tasks; ranks *= 2)); do
    counts+=("$ranks")
done
counts+=("$tasks")

for ranks in "${counts[@]}"; do
    # One thread a rank, or the smaller runs would take the idle cores too.
    OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1} hpcbpx multiply --ranks "$ranks" \
        "$@" -o "$directory/C.h5" --overwrite --report "$directory/$ranks.json"
done

python3 - "$directory" "${counts[@]}" <<'PYTHON' | tee "$directory/scaling.csv"
import json, pathlib, sys

directory, *counts = sys.argv[1:]
reports = [json.loads(pathlib.Path(directory, f"{ranks}.json").read_text()) for ranks in counts]
print("ranks,nodes,seconds,speedup")
for ranks, report in zip(counts, reports):
    print(f"{ranks},{report['nodes']},{report['seconds']:.4g},{reports[0]['seconds'] / report['seconds']:.3g}")
PYTHON
