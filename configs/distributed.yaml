# Two processes share the rows. The fit all-reduces its sums, and fine-tuning runs under DDP.
table: ../examples/orchard.csv
out: runs/distributed
device: cpu   # or cuda, with a process for each GPU
processes: 2  # on each machine
machines: 1
fit:
  method: quasilinear
  factors: 3
finetune:
  enabled: true
  factors: 6
  epochs: 3
