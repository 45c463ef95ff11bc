"""The low-latency filter beside PyCBC's."""
