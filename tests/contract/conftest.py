"""Every test here runs on the compiled path and, where there is one, on the NumPy path."""

import pytest

from gemini.search import readiness


@pytest.fixture(params=["compiled", "numpy"], autouse=True)
def answered_by(request, monkeypatch):
    monkeypatch.setattr(readiness, "mode", "wait" if request.param == "compiled" else "never")
    return request.param


def _repeats_another(item):
    """The NumPy path has only a few metrics, and is the same whatever the embedding and tree."""
    chosen = item.callspec.params if hasattr(item, "callspec") else {}
    return chosen.get("answered_by") == "numpy" and (
        ("case" in chosen and chosen["case"].metric != "inner_product")
        or chosen.get("embedding") is not None
        or "rstar" in (chosen.get("tree"), chosen.get("options"))
        or item.originalname == "test_pivots_serve_the_true_metrics"
    )


def pytest_collection_modifyitems(config, items):
    config.hook.pytest_deselected(items=[item for item in items if _repeats_another(item)])
    items[:] = [item for item in items if not _repeats_another(item)]
