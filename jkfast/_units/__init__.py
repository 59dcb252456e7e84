"""What is left out: rows, clusters, strata, blocks and subsets."""
