"""Linear systems and eigenvectors."""
