"""The mixture neuron: a mixture of Student-t distributions whose components lie along a curve."""
