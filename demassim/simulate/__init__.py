"""Synthetic terrain, changes and flights, with their truth."""
