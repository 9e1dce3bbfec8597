# A default fund for eight fictional clearing members, in millions. docs/default_fund.md explains each setting.
# In the worst 5% of scenarios, the losses that margins and the fund leave uncovered may average at most 100.
method: reference
scenarios:
  path: fund_losses.csv
  values: losses
institution_table: fund_members.csv
buffers: margin
utility:
  kind: piecewise_linear
  gain_weight: 0
level: 0.95
threshold: -100
sharing:
  groups: region
  floor: 0
