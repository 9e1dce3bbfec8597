# A default fund from eight made-up members' positions, in millions. docs/positions.md explains it.
# Losses beyond margins and the fund may average 20 in the worst 1% of scenarios.
method: reference
scenarios:
  kind: student_t # returns over the days that it takes to close a book
  df: 5
  std: {Equity index: 0.05, Bank shares: 0.08, Ten-year bond: 0.015, Oil: 0.08, Gas: 0.12, Gold: 0.04}
  correlation: 0.3
  positions: clearing_positions.csv
institution_table: fund_members.csv
buffers: margin
utility:
  kind: piecewise_linear
  gain_weight: 0
level: 0.99
threshold: -20
sharing:
  floor: 0
