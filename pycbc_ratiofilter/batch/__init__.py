"""Searching a bank batch by batch, each template by its own way: ratio, finish or direct."""
