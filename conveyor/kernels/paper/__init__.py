"""A stack of the paper's neurons, with rows in the lanes."""
