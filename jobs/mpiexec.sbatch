#!/bin/bash
# One product, started by the MPI library's own mpiexec. Activate the environment that holds hpcbpx, then:
#   sbatch jobs/mpiexec.sbatch A.h5 B.h5 -o C.h5 [OPTIONS]
#SBATCH --job-name=hpcbpx
#SBATCH --account=CHANGE_ME
#SBATCH --partition=CHANGE_ME
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --time=01:00:00
#SBATCH --output=hpcbpx-%j.out
#SBATCH --no-kill
set -eu

# --ranks finds the mpiexec that belongs to the library, and that takes its hosts from Slurm.
exec hpcbpx multiply --ranks "$SLURM_NTASKS" --report "hpcbpx-$SLURM_JOB_ID.json" "$@"
