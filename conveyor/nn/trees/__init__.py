"""Tree neurons, which correct the curves where thresholds, codes and interactions matter."""
