"""Volumes between two surfaces, or above a rim, inside polygons. Nothing is adjusted or fused."""
