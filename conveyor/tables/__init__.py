"""Tables of mixed types: what each column is, how its cells are spelt, and the numbers it becomes.

    cells  ── Spelling ──  values  ── Column ──  the model's columns

A `Column` belongs to a model and is saved with it. A `CellFormat` belongs to one file or frame.
"""
