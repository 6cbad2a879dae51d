"""`demassim assess`."""
