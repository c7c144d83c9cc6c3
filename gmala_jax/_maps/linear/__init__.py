"""Whitening: diagonal, dense and low-rank maps."""
