"""Where searchers put their hits: the k best of each query, or all within a radius."""
