#!/bin/bash
# Two nodes of four GPUs. Submit it from the checkout, on a file system that all nodes share:
#     sbatch configs/slurm.sbatch [RUN [FLAGS...]]
# RUN is the run's folder, which is continued if it has begun. FLAGS go to the program.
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

# scancel signals this shell too, and a cancelled job must stay cancelled.
trap 'exit 143' TERM

srun --kill-on-bad-exit=1 .venv/bin/python scripts/train.py "${start[@]}" \
    --trainer.devices "$SLURM_NTASKS_PER_NODE" --trainer.num_nodes "$SLURM_NNODES" "${@:2}"
status=$?

# Two minutes before the limit SLURM signals the tasks alone. They write a checkpoint and exit with 143.
# The count keeps a job that never gets further from returning for ever.
if [ "$status" -eq 143 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 50 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
