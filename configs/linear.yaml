# The paper's linear conveyor: principal components of a table with gaps.
table: ../examples/orchard.csv
out: runs/linear
fit:
  method: linear
  factors: 4
  shrinkage: 0.0       # the printed formulas; null chooses it on hidden cells
  orthogonalise: true  # refit the factors on the filled table
  bounds: [{"height_m": 0.0, "crop_kg": 0.0}, null]  # [low, high]
