"""Tables of mixed types: reading their cells, inferring their columns' types, and encoding them as numbers.

A column passes through three forms, in both directions:

    cells  ── CellFormat ──  values  ── Column ──  the model's columns

Cells are what a file or a frame holds, such as "$1,200" or "yes". A value is one float for each cell: a
number, a count of days or a level's index. The model's columns are those values, with a category of three
or more levels one-hot encoded.

A `Column` belongs to a model and is saved with it. A `CellFormat` belongs to one file or frame.
"""
