# The same problem as beta.yaml, but the networks start from random weights. `make run` uses this config.
scenarios:
  kind: beta
  institutions: 10
  a: 2
  b: 5
utility:
  kind: paired_exponential
  alpha: [1.11, 1.2, 1.36, 1.89, 1.94, 2.04, 2.27, 2.33, 2.63, 2.99]
threshold: -1
tolerance: 1e-6
primal: {start: scratch, epochs: 31}
dual: {start: scratch, epochs: 63}
