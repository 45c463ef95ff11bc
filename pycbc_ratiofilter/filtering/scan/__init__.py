"""The scan: finding, at a fraction of the data's rate, the samples worth computing."""
