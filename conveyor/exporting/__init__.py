"""Fills as programs that run without Conveyor: .pt2 and ONNX."""
