# A closed-form fit, then more neurons, trained by autograd to predict hidden cells.
table: ../examples/orchard.csv
out: runs/finetune
fit:
  method: quasilinear
finetune:
  enabled: true
  factors: 12
  epochs: 6
  pattern: gaps  # hide cells as the table's own gaps fall; or random
  trainer: {}    # arguments for lightning.Trainer
