#!/bin/bash
# Does whatever the shards left, and writes the result.
#SBATCH --job-name=fsgl-final
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
set -euo pipefail

exec fsgl "$@"
