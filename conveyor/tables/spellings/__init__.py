"""Numbers, dates, levels and gaps, as people write them."""
