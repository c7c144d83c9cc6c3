"""Kernels of other libraries as samplers, with their calls of the density counted."""
