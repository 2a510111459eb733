#!/usr/bin/env bash
# Denoise a BIDS dataset as a Slurm job array. Any number of tasks covers every scan once.
#   sbatch array.sbatch STUDY RESULTS [OPTIONS OF BATCH]
# Add --pool-noise to compare subjects: every task then gives a protocol the same noise floor.
# Add --join-runs --as-raw for a dataset that QSIPrep can read. Tasks then take whole subjects.
# Submit it again after a failure or a time-out: finished scans are skipped.
#SBATCH --job-name=dmrinoise
#SBATCH --array=1-10
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=2:00:00
#SBATCH --output=dmrinoise-%A_%a.log

# exec, so that Slurm's SIGTERM reaches dmrinoise and it can clean up.
exec dmrinoise batch --shard auto "$@"
