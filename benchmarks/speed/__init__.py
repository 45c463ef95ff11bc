"""Time and memory of whole searches, beside pycbc_inspiral and beside the dry run."""
