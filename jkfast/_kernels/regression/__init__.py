"""Kernels for a loss of one linear predictor."""
