#!/bin/bash
# Train on two nodes with four GPUs each. Submit this script from the root of the repository, which must be on a
# file system that all nodes share:
#     sbatch configs/slurm.sbatch [RUN [FLAGS...]]
# RUN is the run's folder. If it already contains a run, that run is resumed. FLAGS are passed to scripts/train.py.
#SBATCH --job-name=srm-lightning
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --time=00:30:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append

run=${1:-runs/slurm-$SLURM_JOB_ID}
if [ -f "$run/run.json" ]; then
    start=(--resume "$run")
else
    start=(--config configs/multi_gpu.yaml --output_dir "$run")
fi

# scancel also signals this shell. Exit in that case, so that a cancelled job is not requeued.
trap 'exit 143' TERM

srun --kill-on-bad-exit=1 .venv/bin/python scripts/train.py "${start[@]}" \
    --trainer.devices "$SLURM_NTASKS_PER_NODE" --trainer.num_nodes "$SLURM_NNODES" "${@:2}"
status=$?

# Two minutes before the time limit, SLURM signals only the tasks. They write a checkpoint and exit with code 143.
# The limit on restarts prevents a job that makes no progress from being requeued for ever.
if [ "$status" -eq 143 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 50 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
