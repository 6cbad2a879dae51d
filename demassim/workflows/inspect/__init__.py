"""`demassim inspect`."""
