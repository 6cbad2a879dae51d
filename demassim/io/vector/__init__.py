"""Points and lines: vector files, and the places and stations at which a model is sampled."""
