seed: 0
output_dir: null
method: certified
tolerance: 1.0e-09
benchmark: auto
scenarios:
  kind: beta
  n_train: 100
  n_test: 100
  institutions: 3
  a: 2.0
  b: 5.0
utility:
  kind: coupled_exponential
  alpha:
    X1: 2.0766322588443575
    X2: 2.1495652986601295
    X3: 2.4262169812421504
  alpha_per_std: null
  beta:
    X1: 0.6
    X2: 0.9
    X3: 0.1
  p: 2.0
threshold: 0.0
sharing:
  groups: all
  floor: null
primal:
  hidden:
  - 4
  optimizer: adam
  lr: 0.01
  theta_lr: null
  schedule: restarts
  halve_every: null
  epochs: 7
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
  epochs: 1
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
