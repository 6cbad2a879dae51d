"""Grid geometry, tiles, errors and progress."""
