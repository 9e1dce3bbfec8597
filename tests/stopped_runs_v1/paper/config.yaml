seed: 0
output_dir: null
method: paper
tolerance: 0.0001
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
  lr: 0.02
  theta_lr: null
  schedule: cosine
  halve_every: null
  epochs: 12
  batches_per_epoch: 20
  batch_size: 1000
  evaluate_every: 50
  variance_weight: 1.0
  hinge_weight: null
  double_every: 400
dual:
  hidden:
  - 4
  optimizer: adam
  lr: 0.003
  theta_lr: 0.0002
  schedule: step
  halve_every: 200
  epochs: 1
  batches_per_epoch: 5
  batch_size: 1000
  evaluate_every: 50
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
