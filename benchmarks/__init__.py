"""Measurements of speed and agreement. Run each as ``python -m benchmarks.NAME``."""
