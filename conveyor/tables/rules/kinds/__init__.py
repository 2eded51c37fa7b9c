"""The kinds of rule. Each says how its rows are checked and how its gaps are limited."""
