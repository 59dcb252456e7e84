"""Kernels for the derivatives of a user's function."""
