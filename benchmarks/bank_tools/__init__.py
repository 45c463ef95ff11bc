"""Time and memory of building and grouping a bank."""
