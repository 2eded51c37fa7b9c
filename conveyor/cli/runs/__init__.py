"""`conveyor fit --config`: a fit, and optionally distilling and fine-tuning, from a YAML file."""
