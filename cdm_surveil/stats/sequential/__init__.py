"""Sequential tests: exact boundaries, alpha spending and planning."""
