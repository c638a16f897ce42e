"""Complete and nearest-neighbour graphs of points, and their out-of-sample extension."""
