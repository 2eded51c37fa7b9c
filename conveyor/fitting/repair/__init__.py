"""What a fit does for repair: it finds the usual values, and screens out the wrong cells."""
