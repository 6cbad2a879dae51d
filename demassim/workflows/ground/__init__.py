"""`demassim ground`."""
