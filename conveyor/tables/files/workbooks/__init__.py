"""Excel workbooks.

An .xlsx file is a zip archive of XML parts. Its values are read with openpyxl, but it is rewritten by
replacing the edited cells in the XML text, so that charts, styles, macros and all else stay as they were.
"""
