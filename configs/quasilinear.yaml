# The paper's quasilinear conveyor: each factor is a line with a smooth deviation. Fastest for new rows.
table: ../examples/orchard.csv
out: runs/quasilinear
fit:
  method: quasilinear
  factors: null         # the fewest that do about as well as any number
  converters: carleman  # or polynomial, or spline
  nodes: 7
  smoothing: 1.0e-2
