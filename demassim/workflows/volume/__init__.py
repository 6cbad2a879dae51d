"""`demassim volume`."""
