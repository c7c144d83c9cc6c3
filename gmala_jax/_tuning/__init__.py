"""Choosing coordinates, skew and step size from an ensemble."""
