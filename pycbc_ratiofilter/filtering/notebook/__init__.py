"""Ratio filters and whole SNR series, as PyCBC series."""
