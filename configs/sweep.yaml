# A W&B sweep that tunes the method `paper` on the Beta experiment.
# Create it from the root of the repository with: wandb sweep configs/sweep.yaml
# The allocations need the primal's cash and the dual's density, so the keys of both stages move the metric.
program: scripts/train.py
command: ["${env}", "${interpreter}", "${program}", --config, configs/beta.yaml, --method, paper, "${args}"]
method: bayes
metric: {name: dual/allocation_ord, goal: minimize}
run_cap: 40
parameters:
  primal.lr: {distribution: log_uniform_values, min: 1.0e-4, max: 1.0e-2}
  primal.variance_weight: {distribution: log_uniform_values, min: 0.1, max: 10.0}
  primal.hidden: {values: [[32, 32], [64, 64], [128, 128]]}
  dual.lr: {distribution: log_uniform_values, min: 1.0e-3, max: 3.0e-2}
  dual.theta_lr: {distribution: log_uniform_values, min: 1.0e-5, max: 1.0e-3}
