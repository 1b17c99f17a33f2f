"""Supernodal sparse Cholesky factors, and the inverse on a factor's pattern."""
