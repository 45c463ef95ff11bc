"""The engine beside the three-level search of the matchedfilter package."""
