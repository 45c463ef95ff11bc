"""A seeded hunt for triggers that the scan loses in data that are not Gaussian."""
