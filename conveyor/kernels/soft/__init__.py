"""The soft neuron, a row at a time, with the stretches of its curve in the lanes."""
