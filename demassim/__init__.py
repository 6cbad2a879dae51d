"""Keep digital elevation models current."""
