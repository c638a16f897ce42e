"""Products with a kernel matrix, one file a method."""
