#!/bin/bash
# Two nodes of four GPUs. Submit it from the checkout, on a file system that all nodes share.
#SBATCH --job-name=srm-lightning
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --time=00:30:00
#SBATCH --signal=TERM@120
#SBATCH --requeue

# Two minutes before the limit, SIGTERM makes the run write a checkpoint. A requeued job continues from it,
# and so does a new one: sbatch configs/slurm.sbatch runs/slurm-1234
run=${1:-runs/slurm-$SLURM_JOB_ID}
if [ -f "$run/run.json" ]; then
    start=(--resume "$run")
else
    start=(--config configs/multi_gpu.yaml --output_dir "$run")
fi
srun .venv/bin/python scripts/train.py "${start[@]}" \
    --trainer.devices "$SLURM_NTASKS_PER_NODE" --trainer.num_nodes "$SLURM_NNODES"
