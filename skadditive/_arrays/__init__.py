"""Numerical kernels: batches of arrays in, arrays out."""
