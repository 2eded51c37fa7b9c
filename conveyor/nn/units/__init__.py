"""Rows that belong together: a unit, such as a patient or a sensor, seen at several times."""
