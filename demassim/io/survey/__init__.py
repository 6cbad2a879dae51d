"""New heights of any kind, as chunks of points: clouds, grids and checkpoints."""
