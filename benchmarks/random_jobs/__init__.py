"""Jobs that nobody chose: every axis is drawn independently from a seed, on real terrain."""
