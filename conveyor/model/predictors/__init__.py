"""The model's one interface, `Predictor`, and the wrappers that implement it."""
