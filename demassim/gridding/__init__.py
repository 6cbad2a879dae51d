"""From points to a grid of heights, each with the variance of its interpolation."""
