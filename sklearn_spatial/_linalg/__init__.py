"""The spatial filter and its variances, sparse Cholesky factors, and the optimisers."""
