seed: 0
output_dir: null
method: certified
tolerance: 0.0001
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
  volatility_decay: null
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
  kind: piecewise_linear
  gain_weight: 0.0
threshold: -0.5
level: 0.9
buffers: 2.0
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
