"""Covariance, Delaunay neighbourhoods and kriging, on arrays."""
