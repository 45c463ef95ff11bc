"""Ratio banks: grouping templates, designing their filters and storing them."""
