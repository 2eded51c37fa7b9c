"""Wide neurons that need only dense products, which suits GPUs, ONNX and larger networks."""
