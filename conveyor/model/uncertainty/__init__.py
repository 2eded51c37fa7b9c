"""Prediction intervals, multiple imputation and cell scores. None of it runs in `forward`."""
