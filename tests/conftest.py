import os

import pytest
from hypothesis import HealthCheck, settings

# Tests, and the processes that they start, take the compiled path unless they choose another.
os.environ["GEMINI_SEARCH_KERNELS"] = "wait"

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """The folder of an empty kernel cache. Kernels that this process has loaded stay loaded."""
    from index_store.native import cache_folders

    folder = tmp_path / "kernels"
    monkeypatch.setattr(cache_folders, "_found", cache_folders.Folders((folder,), folder))
    return folder
