"""The map for latent Gaussian models. Read docs/architecture.md, and then `map.py`."""
