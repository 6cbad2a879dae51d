"""Finding inputs, opening them with GDAL, and putting outputs in place safely."""
