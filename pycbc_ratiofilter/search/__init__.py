"""A whole filtering job: options, data, the loop over groups, checkpoints and output."""
