# The figures printed by Doldi, Feng, Fouque and Frittelli (arXiv:2302.10183, section 5), by config.
# "exact" is their theoretical value, "estimated" is their result, and "sd" is the standard deviation of their ten runs.
gaussian:
  tables: [Table 1, Table 2]
  rho: {exact: -14.544, estimated: -14.511, sd: 0.0327}
  penalty: {exact: 0.688, estimated: 0.702, sd: 0.0142}
  allocations:
    exact: [-0.98, -0.73, -0.47, -0.65, -0.93, -1.81, -1.96, -2.22, -2.36, -2.44]
    estimated: [-0.93, -0.68, -0.39, -0.56, -0.81, -1.73, -1.89, -2.19, -2.35, -2.33]
  density_ord: 0.052
  allocation_ord: 0.048
fixed_sum:
  tables: [Table 3]
  rho: {exact: -15.348, estimated: -15.347}
  penalty: {exact: 0.348, estimated: 0.347}
  density_ord: 0.0092
coupled:
  tables: [Section 5.2, Section 5.2's allocations]
  rho: {estimated: -14.383}
  allocations:
    estimated: [-0.95, -0.79, -0.5, -0.63, -0.76, -1.73, -1.91, -2.27, -2.43, -2.4]
beta:
  tables: [Table 4, Table 5]
  rho: {exact: -5.6, estimated: -5.565, sd: 0.0345}
  penalty: {exact: 0.749, estimated: 0.743, sd: 0.0065}
  allocations:
    exact: [-0.99, -0.89, -0.75, -0.5, -0.49, -0.46, -0.42, -0.41, -0.37, -0.34]
    estimated: [-0.95, -0.84, -0.72, -0.48, -0.46, -0.44, -0.39, -0.38, -0.33, -0.3]
  density_ord: 0.0303
  allocation_ord: 0.0534
