# The experiment in table 3 of the paper: the Gaussian distribution, conditioned on the P&L summing to 15.
scenarios:
  kind: gaussian
  mean: [0.553, 0.405, 0.284, 0.709, 1.003, 1.907, 2.101, 2.37, 2.547, 2.655]
  std: 0.2263
  correlation: 0.3
  fixed_sum: 15
utility:
  kind: paired_exponential
  alpha: [1.11, 1.2, 1.36, 1.89, 1.94, 2.04, 2.27, 2.33, 2.63, 2.99]
threshold: -1
