"""`demassim terrain`."""
