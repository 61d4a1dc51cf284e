"""Numba kernels: arrays in, values and gradients out."""
