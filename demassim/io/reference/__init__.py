"""Reference systems, datums, units and the size of cells on the ground."""
