"""The ratio bank file, and matching its stored filters to a job."""
