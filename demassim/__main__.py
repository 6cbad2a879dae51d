"""`python -m demassim`."""

from demassim.cli import main

main()
