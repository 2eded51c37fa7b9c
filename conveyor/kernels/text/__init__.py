"""Kernels that read and write delimited text as UTF-8 bytes.

A column of strings is held in three arrays. Cell k is the bytes `data[offsets[k] : offsets[k + 1]]`, and
`picks` has the index k of each row's cell.
"""
