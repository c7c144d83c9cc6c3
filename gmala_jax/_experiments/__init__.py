"""Comparisons of samplers: sweeps, and the studies of the paper."""
