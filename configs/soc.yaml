# The paper's self-organising curves: elastic broken lines, which can follow loops and spirals.
table: ../examples/orchard.csv
out: runs/soc
fit:
  method: soc
  factors: 2
  shrinkage: 0.02
  nodes: 9
  closed: false
  split: long  # the cascade halves only the long segments
