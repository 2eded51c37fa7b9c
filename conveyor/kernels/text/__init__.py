"""Delimited text as bytes. A column is `picks` among the cells `data[offsets[k] : offsets[k + 1]]`."""
