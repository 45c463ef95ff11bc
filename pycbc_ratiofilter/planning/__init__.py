"""What is decided before any data are seen: the groups, the costs, and each template's way."""
