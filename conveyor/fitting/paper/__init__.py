"""Fitting the paper's neurons, one file for each method."""
