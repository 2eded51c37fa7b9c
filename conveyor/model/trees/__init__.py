"""Gradient-boosted trees, which correct the conveyors where thresholds and interactions matter."""
