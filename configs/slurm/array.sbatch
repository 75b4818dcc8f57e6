#!/bin/bash
# One shard of a command. Use submit.sh, which numbers the array from 1.
#SBATCH --job-name=fsgl-shard
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
set -euo pipefail

# The total comes from submit.sh, so that a single failed index can be resubmitted.
exec fsgl "$@" --shard "${SLURM_ARRAY_TASK_ID}/${FSGL_SHARDS}"
