"""Other packages' objects as ours. Each module imports its package only when it is used."""
