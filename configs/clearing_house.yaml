# A default fund computed from the positions of eight fictional members, in millions. See docs/positions.md.
# In the worst 1% of scenarios, the losses that margins and the fund leave uncovered may average at most 20.
method: reference
scenarios:
  kind: student_t # the returns over the days needed to close out a portfolio
  df: 5
  std: {Equity index: 0.05, Bank shares: 0.08, Ten-year bond: 0.015, Oil: 0.08, Gas: 0.12, Gold: 0.04}
  correlation: 0.3
  positions: clearing_positions.csv
  sampling: importance # draw the scenarios that exhaust the fund more often, and weight them
institution_table: fund_members.csv
buffers: margin
utility:
  kind: piecewise_linear
  gain_weight: 0
level: 0.99
threshold: -20
sharing:
  floor: 0
