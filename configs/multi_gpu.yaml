# A million scenarios of 100 institutions on four GPUs. batch_size is the total over all four GPUs.
scenarios:
  kind: beta
  institutions: 100
  n_train: 1000000
  n_test: 1000000
utility:
  kind: coupled_exponential
  alpha_per_std: 0.5
  beta: 0.02
threshold: -1
primal: {batch_size: 8192}
dual: {batch_size: 8192}
trainer: {accelerator: gpu, devices: 4, num_nodes: 1}
