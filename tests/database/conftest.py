import os
import urllib.request
from uuid import uuid4

import pytest
from sqlalchemy import create_engine

from gemini import Database
from index_store.write import merge_policy
from tests.support.databases import s3_environment


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    """No test writes segments to the user's cache."""
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_: tmp_path / "default cache")


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    """An empty database."""
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/app.db"
    server = request.getfixturevalue("postgresql")
    return server.url(server.new_database())


@pytest.fixture
def engine(url):
    engine = create_engine(url.replace("postgresql:", "postgresql+psycopg:"))
    yield engine
    engine.dispose()


@pytest.fixture
def machine(url, tmp_path):
    """Gives the place of one index as a machine with an empty cache sees it."""
    return lambda **options: Database(url, cache=tmp_path / uuid4().hex, **options)


@pytest.fixture
def small_segments(monkeypatch):
    """A few rows make a segment, and merges run in the background."""
    for name, limit in {"TAIL_ROWS": 8, "SMALL_ROWS": 4, "NARROW_BYTES": 0}.items():
        monkeypatch.setattr(merge_policy, name, limit)


@pytest.fixture(scope="package")
def s3_endpoint():
    moto = pytest.importorskip("moto.server", reason="pip install 'moto[s3]' flask flask-cors")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def bucket(s3_endpoint, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in s3_environment(s3_endpoint).items():
        monkeypatch.setenv(name, value)
    name = uuid4().hex
    request = urllib.request.Request(f"{s3_endpoint}/{name}", method="PUT")
    urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request).close()
    return f"s3://{name}/some/prefix"


@pytest.fixture(params=["pieces", "folder", "s3"])
def files(request, tmp_path):
    if request.param == "s3":
        return request.getfixturevalue("bucket")
    return str(tmp_path / "files") if request.param == "folder" else None
