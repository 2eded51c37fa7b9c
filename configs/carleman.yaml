# A conveyor of Carleman layers, fitted in closed form. Its fills need only matrix products.
table: ../examples/orchard.csv
validation: ../examples/orchard_validation.csv  # the fit never sees it
out: runs/carleman
fit:
  method: carleman
  factors: null  # the fewest layers that do about as well as any number
  width: 128     # the neurons in each layer
