"""Where the core-hours of a whole search go."""
