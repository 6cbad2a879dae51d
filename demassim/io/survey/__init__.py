"""Surveys of any kind: opening them, and their dates. Grids and vector points are read here too."""
