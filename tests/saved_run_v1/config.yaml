seed: 0
output_dir: null
method: certified
tolerance: 0.01
benchmark: auto
scenarios:
  kind: file
  path: input.parquet
  values: pnl
  exposures: null
  sheet: null
  exclude: []
  weight_column: null
  missing: error
  holdout: 0.0
  header: null
  decimal: null
  day_first: null
  encoding: null
utility:
  kind: coupled_exponential
  alpha:
    A: 0.4231496903541388
    B: 0.22968447753954693
    C: 0.1729040646544853
    D: 0.19696606989381607
  alpha_per_std: null
  beta:
    A: 0.1
    B: 0.3
    C: 0.05
    D: 0.2
  p: 2.0
threshold: 0.0
sharing:
  groups:
    first:
    - A
    - C
    second:
    - B
    - D
  floor: -0.2
primal:
  hidden:
  - 4
  optimizer: adam
  lr: 0.01
  theta_lr: null
  schedule: restarts
  halve_every: null
  epochs: 255
  batches_per_epoch: 50
  batch_size: null
  evaluate_every: null
  variance_weight: null
  hinge_weight: null
  double_every: null
dual:
  hidden:
  - 4
  optimizer: adam
  lr: 0.01
  theta_lr: null
  schedule: restarts
  halve_every: null
  epochs: 255
  batches_per_epoch: 50
  batch_size: null
  evaluate_every: null
  variance_weight: null
  hinge_weight: null
  double_every: null
trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
wandb:
  mode: disabled
  project: srm-lightning
  entity: null
  group: null
  name: null
  tags: []
