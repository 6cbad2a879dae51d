"""The survey's own estimate of each cell, by kriging."""
