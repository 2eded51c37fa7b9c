"""Type inference, cell formats, and the encoder between a table's cells and a model's numbers."""
