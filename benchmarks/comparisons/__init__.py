"""The sections of compare.py. Each has a function `run`."""
