"""Products with a kernel matrix, with one module or package for each method."""
