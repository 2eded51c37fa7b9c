"""What runs in `forward`, on torch alone: summators, converters, neurons and the calculator."""
