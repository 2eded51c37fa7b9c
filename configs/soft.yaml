# One soft curve: all positions along it are weighed, and the spread about it varies.
table: ../examples/orchard.csv
out: runs/soft
fit:
  method: soft
  factors: 1  # curves side by side
  nodes: 32   # at most; their number is chosen on hidden cells
  warp: true  # even out skewed columns
