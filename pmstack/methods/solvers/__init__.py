"""Ways to get from scores to weights."""
