"""Fitting gradient-boosted trees to the conveyors' out-of-fold residuals."""
