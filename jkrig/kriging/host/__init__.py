"""A CPU's shortcut: the usual kernels' equations in NumPy and LAPACK.

It compiles nothing, needs no padding, and computes only one triangle of each symmetric matrix.
Each result has a twin in JAX, which serves traced data, other kernels and other devices.
"""
