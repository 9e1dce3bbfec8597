# A small table of synthetic P&L. The banks share cash in one group, and the other institutions in another.
# The floor of 0 means that no institution pays in to cover another's loss.
scenarios:
  path: synthetic_pnl.csv
sharing:
  groups:
    banks: [Bank A, Bank B, Bank C]
    others: [Insurer A, Insurer B, Fund A]
  floor: 0
