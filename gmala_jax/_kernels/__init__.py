"""One step of one chain."""
