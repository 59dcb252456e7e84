"""Input checks, sources of chunks, and running a pass."""
