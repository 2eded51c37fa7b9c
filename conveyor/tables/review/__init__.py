"""The last step of a table's repair, which looks at the cells as they are written.

The model judges numbers and levels. This step adds what it cannot see: misspelt words, mistyped digits, and
the other rows of an id. It then gives each suspect cell a reason in words.
"""
