"""One function per command: open the files, run the method, write the results."""
