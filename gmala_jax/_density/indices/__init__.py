"""Indices past the end of an array."""
