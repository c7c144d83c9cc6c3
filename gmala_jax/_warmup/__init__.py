"""Warm-up: a file for each stage, and their order in `schedule.py`."""
