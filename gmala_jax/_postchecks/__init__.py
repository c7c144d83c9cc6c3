"""Checks that follow a run, and evaluate the density at further points."""
