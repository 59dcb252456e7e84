"""The full, one-step and linear jackknife, and the choice among them."""
