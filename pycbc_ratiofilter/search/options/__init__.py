"""The job's command line: its options, their checks, and the cores that they ask for."""
