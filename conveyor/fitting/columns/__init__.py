"""What the fit learns of the columns before any neuron: statistics, coding and relations."""
