"""Other packages' data as rows. Each module imports its package only when it is used."""
