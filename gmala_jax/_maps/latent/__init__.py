"""The map for latent Gaussian models. docs/tuning.md describes the method; start with `map.py`."""
