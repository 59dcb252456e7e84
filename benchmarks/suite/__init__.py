"""The asv suite: the project against its own past."""
