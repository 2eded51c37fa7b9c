"""One self-contained HTML page: what fill and repair would change in a table, and how far to trust it."""
