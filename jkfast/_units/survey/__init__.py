"""A survey's design: its strata and their populations, or its replicate weights."""
