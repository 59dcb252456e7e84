"""Fits that another package has made, known by their derivatives at one point."""
