"""A regression's fast paths to its deviations."""
