"""Gradient-boosted trees, which correct the curves where thresholds and interactions matter."""
