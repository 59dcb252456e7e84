"""The result, and the intervals and tests made from it."""
