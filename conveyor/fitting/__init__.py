"""Closed-form solvers, the greedy loop and model selection.

Every update sums statistics over chunks of rows and then solves something small, so the same code
fits in memory, from disk and across processes. The fit computes in float64.
"""
