"""`demassim change`. Start at `command.py`."""
