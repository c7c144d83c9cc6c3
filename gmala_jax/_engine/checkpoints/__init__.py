"""Pausing a run: its checkpoint, and the signals that ask for one."""
