"""Data larger than memory, read once into scratch files and then used as if in memory."""
