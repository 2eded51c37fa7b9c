"""Model selection by cross-validation on held-out cells of a sample."""
