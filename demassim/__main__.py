"""`python -m demassim`."""

from demassim.cli import main

if __name__ == "__main__":
    main()
