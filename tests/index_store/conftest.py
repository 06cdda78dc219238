import pytest

from gemini import Index


@pytest.fixture
def path(tmp_path):
    return tmp_path / "test.gemini"


@pytest.fixture(params=["in memory", "stored", "sqlite", "postgresql"])
def place(request, path, database_in):
    if request.param in ("sqlite", "postgresql"):
        return database_in(request.param)
    return path if request.param == "stored" else None


@pytest.fixture
def index(place):
    with Index(path=place) as index:
        yield index
