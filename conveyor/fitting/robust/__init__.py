"""The robust fit, which masks suspect cells before the model can learn them."""
