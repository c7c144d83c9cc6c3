"""Checks after the last step that ask the density for more points."""
