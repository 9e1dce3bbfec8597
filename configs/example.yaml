# A small file of synthetic P&L. Banks share cash with banks, the others with each other, and no one pays in.
scenarios:
  path: synthetic_pnl.csv
sharing:
  groups:
    banks: [Bank A, Bank B, Bank C]
    others: [Insurer A, Insurer B, Fund A]
  floor: 0
