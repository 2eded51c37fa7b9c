"""Tables in memory: reading and editing NumPy arrays, and pandas, polars and Arrow tables."""
