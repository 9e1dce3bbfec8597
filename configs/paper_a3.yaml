# The Beta experiment with the settings printed in appendix A.3 of the paper. The paper does not say how many batches
# make an epoch, so this config uses 50, which is one pass over the sample. With these settings, rho is less accurate
# than the paper reports. Running beta.yaml with --method paper does reach the reported accuracy.
method: paper
scenarios:
  kind: beta
  institutions: 10
  a: 2
  b: 5
utility:
  kind: paired_exponential
  alpha: [1.11, 1.2, 1.36, 1.89, 1.94, 2.04, 2.27, 2.33, 2.63, 2.99]
threshold: -1
primal:
  hidden: [64, 64]
  optimizer: sgd
  lr: 1e-5
  schedule: step
  epochs: 1600
  batch_size: 1000
  batches_per_epoch: 50
  variance_weight: 1
  hinge_weight: 0.02
  double_every: 400
dual:
  hidden: [64, 64]
  optimizer: sgd
  lr: 1e-3
  theta_lr: 1e-3
  schedule: step
  halve_every: 200
  epochs: 1000
  batch_size: 1000
  batches_per_epoch: 50
  hinge_weight: 0.1
  centre_inputs: false
