"""Point tables: text files with one point on each row."""
