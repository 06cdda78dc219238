"""The compiled dynamic programmes of edit distance and time warping."""
