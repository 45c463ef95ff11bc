"""The figures and tables of the paper, on its own set-up."""
