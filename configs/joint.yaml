# A classifier trained end to end behind a conveyor: python training/classifier.py --config configs/joint.yaml
table: ../examples/orchard.csv
target: watered  # a column of two values
ignore: []       # columns that must not be used to predict it
folds: 3
epochs: 10
out: runs/joint
fit:
  method: quasilinear
  factors: 4
