"""From ranges of parameters to a template bank, and the fitting factors of any bank."""
