"""OpenStreetMap files. PBF blocks are read and patched here; osmium converts all else."""
