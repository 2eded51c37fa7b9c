"""Batch inference: rows shared among devices, or passed through §3's pipeline of neurons."""
