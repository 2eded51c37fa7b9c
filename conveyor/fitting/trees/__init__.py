"""Fitting gradient-boosted trees to the curves' out-of-fold residuals."""
