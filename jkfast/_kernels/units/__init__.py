"""Kernels that group rows, and that read replicate weights."""
