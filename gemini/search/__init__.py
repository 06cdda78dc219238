"""The filter-and-refine loops and their kernels. Internal; programs use `gemini.Index`."""
