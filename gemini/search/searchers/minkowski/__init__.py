"""The search for Manhattan, Chebyshev and the other Minkowski distances."""
