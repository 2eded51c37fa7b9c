"""Rules that filled rows keep, such as a total, an order of two dates, or a question that does not apply.

`base.py` has the interface and `kinds/` its implementations. `notation/` reads and writes them as text,
`search/` finds them, and `keeping.py` makes a model's fills and draws keep them.
"""
