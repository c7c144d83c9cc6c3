"""A user's function and position, traced and flattened once."""
