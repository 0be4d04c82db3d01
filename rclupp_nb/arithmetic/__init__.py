"""One floating-point operation: on scalars or vectors, native or simulated."""
