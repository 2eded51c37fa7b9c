"""The soft neuron: a curve whose positions are all weighed, with a joint linear neuron at each."""
