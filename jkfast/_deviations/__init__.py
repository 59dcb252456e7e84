"""What leaving out gives: the deviations, the means to compute them, and their sums."""
