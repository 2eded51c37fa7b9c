"""The distilled students of formats 2 and 3, which must still open. New students are Carleman layers."""
