"""From trigger files to coincidences: merging, fitting, smoothing and the search over slides."""
