"""What is estimated: a file for each family of models, and the solvers they share."""
