"""These tests need torch, which `make test` does not install. `make test-models` runs them."""

import os
from importlib.util import find_spec

if find_spec("sentence_transformers"):
    os.environ["HF_HUB_OFFLINE"] = "1"
else:
    collect_ignore_glob = ["test_*.py"]
