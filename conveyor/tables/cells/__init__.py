"""A column's cells as a file or a frame holds them, before they have a type."""
