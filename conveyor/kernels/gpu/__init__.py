"""Triton kernels for GPUs, each with the torch operator that launches it.

A program takes one tile of rows. The kernels read a module's own tensors at each launch, so nothing can go
stale, and a CUDA graph follows later changes to the weights. Only these modules import Triton.
"""
