"""The neurons of the paper: linear (§1), quasilinear (§2) and self-organising (§4)."""
