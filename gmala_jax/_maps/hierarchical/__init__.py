"""A map for hierarchies, in which a few scales and locations govern many effects."""
