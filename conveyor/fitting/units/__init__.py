"""Learning how far a unit's other rows are to be trusted."""
