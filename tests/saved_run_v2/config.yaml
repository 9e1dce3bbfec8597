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
  volatility_decay: 0.9
  header: null
  decimal: null
  day_first: null
  encoding: null
  member: null
  table: null
  skip_rows: []
  layout: wide
  order: null
  date_column: null
  name_column: null
  value_column: null
  field: null
  include:
  - A
  - B
  - C
  - D
  gap_codes: []
  units: null
  check_values: false
  period_column: null
  periods: null
institution_table: null
utility:
  kind: coupled_exponential
  alpha:
    A: 0.40292390960177077
    B: 0.29644548770005114
    C: 0.2056971638591494
    D: 0.2011860004558026
  alpha_per_std: null
  beta:
    A: 0.1
    B: 0.3
    C: 0.05
    D: 0.2
  p: 2.0
threshold: 0.0
level: 0.5
buffers:
- 0.5
- 0.0
- 1.0
- 0.0
error_lag: auto
sharing:
  groups: all
  floor: 0.0
primal:
  start: auto
  network: null
  hidden:
  - 4
  optimizer: adam
  lr: 0.01
  theta_lr: null
  lr_scheduler: null
  schedule: restarts
  halve_every: null
  epochs: 255
  batches_per_epoch: 50
  batch_size: null
  evaluate_every: null
  variance_weight: null
  hinge_weight: null
  double_every: null
  centre_inputs: false
dual:
  start: auto
  network: null
  hidden:
  - 4
  optimizer: adam
  lr: 0.01
  theta_lr: null
  lr_scheduler: null
  schedule: restarts
  halve_every: null
  epochs: 255
  batches_per_epoch: 50
  batch_size: null
  evaluate_every: null
  variance_weight: null
  hinge_weight: null
  double_every: null
  centre_inputs: false
trainer:
  accelerator: auto
  devices: 1
  num_nodes: 1
  callbacks: []
  logger: []
wandb:
  mode: disabled
  project: null
  entity: null
  group: null
  name: null
  tags: []
