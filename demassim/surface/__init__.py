"""A grid as a function of position."""
