#!/bin/bash
# An array of shards, then a final job, from a shell in which `fsgl` is on the PATH:
#   configs/slurm/submit.sh 50 evaluate --config study.yaml --permutations 999
# Set SBATCH_TIMELIMIT, SBATCH_PARTITION and the like, or edit the two scripts.
set -euo pipefail

export FSGL_SHARDS="$1"
shift
scripts="$(dirname "$0")"
array="$(sbatch --parsable --array="1-${FSGL_SHARDS}" "${scripts}/array.sbatch" "$@")"
# afterany: the final job also picks up after a shard that failed or ran out of time.
sbatch --parsable --dependency="afterany:${array%%;*}" "${scripts}/final.sbatch" "$@"
