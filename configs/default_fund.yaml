# A default fund for eight made-up clearing members, in millions. docs/default_fund.md explains each line.
# Losses beyond margins and the fund may average 100 in the worst 5% of scenarios.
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
