"""Parsers and formatters for numbers, dates, levels and gaps, as people write them."""
