"""What users ask of a result once they have seen its table."""
