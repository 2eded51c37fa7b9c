"""Fitting Carleman layers in closed form, on examples that a teacher draws and fills."""
