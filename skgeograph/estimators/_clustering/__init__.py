"""The steps of `SparsifiedSpectralClustering`, from a graph to clusters, and on to new rows."""
