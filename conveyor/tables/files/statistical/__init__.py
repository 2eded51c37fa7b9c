"""Stata, SPSS and SAS files, through pyreadstat. They are held in memory."""
