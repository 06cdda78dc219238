"""Side-by-side measurements. Run `python -m benchmarks --help` from the repository's root."""

import os

# Time the kernels, not the NumPy path that answers while they are compiled.
os.environ.setdefault("GEMINI_SEARCH_KERNELS", "wait")
