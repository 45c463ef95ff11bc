"""A search that is killed and resumed, beside one that is not."""
