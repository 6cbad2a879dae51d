"""`demassim drape`."""
