"""Kernels for tables, moments and trimmed means."""
