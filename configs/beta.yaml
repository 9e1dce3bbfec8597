# The experiment in section 5.3 of the paper (tables 4 and 5): Beta variables with a common factor.
scenarios:
  kind: beta
  institutions: 10
  a: 2
  b: 5
utility:
  kind: paired_exponential
  alpha: [1.11, 1.2, 1.36, 1.89, 1.94, 2.04, 2.27, 2.33, 2.63, 2.99]
threshold: -1
