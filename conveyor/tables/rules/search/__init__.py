"""Finding a table's rules.

One counts only if nearly all rows keep it, and far more than would by chance.
"""
