"""NumPy arrays and pandas, polars and Arrow tables as cells, and edits back into them."""
