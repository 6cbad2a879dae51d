"""Files in and out. Units, nodata and reference systems are settled here, once."""
