"""Stand-ins for PyCBC's ``FilterBank`` and ``MatchedFilterControl``."""
