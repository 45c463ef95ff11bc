"""Our triggers beside those of pycbc_inspiral."""
