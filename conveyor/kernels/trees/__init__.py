"""Tree neurons: growing one from histograms, and taking rows through many."""
