"""Heights from a grid, a cloud, a TIN or a level, through one interface."""
