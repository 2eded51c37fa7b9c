# The default model teaches Carleman layers, which suit GPUs, ONNX and larger networks.
table: ../examples/orchard.csv
out: runs/distil
distil:
  enabled: true
  dimensions: 32  # the default of 64, and 2,000 steps, suit larger tables
  steps: 600
