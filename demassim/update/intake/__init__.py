"""Reading the surveys once, and keeping their usable points on disk by bucket."""
