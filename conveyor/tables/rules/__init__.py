"""Rules that filled rows keep: skip patterns, and exact relations after rounding."""
