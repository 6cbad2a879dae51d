"""`demassim update`."""
