"""Checks on what users pass: numbers and keys."""
