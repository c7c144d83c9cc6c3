"""A triangular map that follows ridges and funnels, fitted one coordinate at a time."""
