"""Two-stage least squares, on the machinery of least squares with or without effects."""
