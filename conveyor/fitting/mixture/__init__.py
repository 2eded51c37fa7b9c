"""Fitting mixture neurons: EM for a mixture, whose components are split again and again."""
