"""Workbooks. An .xlsx file is a zip of XML parts, of which only the edited cells are changed."""
