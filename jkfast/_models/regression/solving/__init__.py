"""Finding a regression's estimate."""
