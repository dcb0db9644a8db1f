"""Sparse Cholesky factors of many matrices with one pattern, built for blocks of loads."""
