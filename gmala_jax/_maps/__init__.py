"""Changes of coordinates, each kind beside its fitter."""
