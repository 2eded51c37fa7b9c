"""Kernels for gradient-boosted trees: growing one tree from histograms, and predicting with many."""
