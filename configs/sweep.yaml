# A W&B sweep over the hyperparameters of the method `paper`.
# Create it from the root of the repository with: wandb sweep configs/sweep.yaml
program: scripts/train.py
command: ["${env}", "${interpreter}", "${program}", --config, configs/beta.yaml, --method, paper, "${args}"]
method: random
metric: {name: dual/density_ord, goal: minimize}
run_cap: 20
parameters:
  primal.lr: {distribution: log_uniform_values, min: 1.0e-4, max: 1.0e-2}
  primal.hidden: {values: [[32, 32], [64, 64]]}
  dual.theta_lr: {distribution: log_uniform_values, min: 1.0e-5, max: 1.0e-3}
  dual.hinge_weight: {values: [0.1, 0.2]}
