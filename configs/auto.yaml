# The default: try curves of several kinds on hidden cells, and blend the best few.
table: ../examples/orchard.csv  # relative to this file
out: runs/auto                  # relative to where the command is run
read:
  missing: ["-999"]             # beside the usual gap markers
  types: {"tree_id": id}        # the other columns are recognised
fit:
  method: auto
  effort: balanced              # fast, balanced or thorough
  robust: true                  # fit without the cells that seem wrong
