"""Estimates for each of some groups and columns."""
