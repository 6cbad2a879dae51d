"""Grids: reading them as heights or as stored, sampling them, and writing them."""
