# The experiment in section 5.2 of the paper: a utility with no closed-form solution.
# The distribution is the same as in gaussian.yaml.
scenarios:
  kind: gaussian
  mean: [0.553, 0.405, 0.284, 0.709, 1.003, 1.907, 2.101, 2.37, 2.547, 2.655]
  std: 0.2263
  correlation: 0.3
utility:
  kind: coupled_exponential
  alpha: [1.11, 1.2, 1.36, 1.89, 1.94, 2.04, 2.27, 2.33, 2.63, 2.99]
  beta: [0.65, 0.96, 0.04, 0.72, 0.77, 0.15, 0.97, 0.6, 0.81, 0.89]
  p: 2
threshold: -1
