"""What a group shares: the series of its reference, and the guard that measures it."""
