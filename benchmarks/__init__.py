"""One folder for each thing that is measured. Run it as ``python -m benchmarks.FOLDER``."""
