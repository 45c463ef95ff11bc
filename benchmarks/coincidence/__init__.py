"""The stages from triggers to coincidences, beside PyCBC's programs."""
