"""Ratio filtering for PyCBC: the triggers of ``pycbc_inspiral``, sooner."""

__version__ = "0.1.0"
