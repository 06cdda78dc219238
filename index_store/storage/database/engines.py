"""From what a user gives to an SQLAlchemy engine, with passwords kept out of every message."""

import os
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Engine, create_engine, make_url
from sqlalchemy.exc import ArgumentError
from sqlalchemy.pool import SingletonThreadPool, StaticPool

from index_store.storage.location import local_path, url_scheme

_SECRET_OPTIONS = "password", "sslpassword"
_SQLITE_BUSY_SECONDS = 30
# A server that has gone silent is an error within about a minute. A URL's own options win.
_LIBPQ_OPTIONS = {
    "connect_timeout": 10,
    "keepalives_idle": 30,
    "keepalives_interval": 10,
    "keepalives_count": 3,
    "tcp_user_timeout": 60_000,
}

# The URLs that this process has been given, by their form without a password.
_known_urls: dict[URL, URL] = {}


def source_of(given: object) -> URL | Engine:
    """The user's engine, or a URL that means the same in any working folder."""
    if hasattr(given, "sync_engine"):
        raise TypeError("an AsyncEngine cannot serve queries; give the database's URL")
    source = given if isinstance(given, Engine) else _normalized(_parsed(given))
    url = url_of(source)
    _expect_supported(url)
    if isinstance(source, Engine):
        if source.dialect.is_async:
            raise TypeError("an asynchronous engine cannot serve queries; give the database's URL")
        if isinstance(source.pool, StaticPool | SingletonThreadPool):
            kind = type(source.pool).__name__
            raise ValueError(f"an index needs connections of its own, which a {kind} does not give")
    if secrets_of(url):
        _known_urls[without_password(url)] = url
    return source


def _parsed(given: object) -> URL:
    if isinstance(given, URL):
        return given
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"expected a URL, a path or an Engine, not {type(given).__name__}")
    if url_scheme(given) is None:
        if isinstance(given, str) and "=" in given:
            raise ValueError("expected a URL such as postgresql://host/name, not key=value pairs")
        return URL.create("sqlite", database=str(local_path(given)))
    try:
        url = make_url(os.fspath(given))
    except (ArgumentError, ValueError):
        url = None  # Raised below, so that the error has no context that quotes the URL.
    is_sqlite = url is not None and url.get_backend_name() == "sqlite"
    if url is None or (not is_sqlite and "@" in f"{url.host}{url.database}"):
        raise ValueError(
            "the database's URL cannot be read; expected postgresql://user:password@host:port/name "
            "or sqlite:///path, with any '@' in the password written as %40"
        )
    return url


def _normalized(url: URL) -> URL:
    dialect, _, driver = url.drivername.lower().partition("+")
    if dialect == "sqlite":
        url = url.set(drivername="sqlite")
        if _is_file(url) and "uri" not in url.query:
            return url.set(database=str(Path(str(url.database)).expanduser().absolute()))
    elif dialect in ("postgres", "postgresql"):
        # An application's asynchronous URL serves too, through the usual driver.
        is_usual = driver in ("", "asyncpg", "psycopg_async")
        return url.set(drivername="postgresql" if is_usual else f"postgresql+{driver}")
    return url


def _is_file(url: URL) -> bool:
    is_in_memory = ":memory:" in str(url.database) or url.query.get("mode") == "memory"
    return bool(url.database) and not is_in_memory


def _expect_supported(url: URL) -> None:
    dialect = url.get_backend_name()
    if dialect not in ("postgresql", "sqlite"):
        raise ValueError(f"an index can be kept in PostgreSQL or SQLite, not in {dialect!r}")
    if dialect == "sqlite" and not _is_file(url):
        raise ValueError("an SQLite database must be a file; for an index in memory, give no path")


def url_of(source: URL | Engine) -> URL:
    """The URL, with its password."""
    return _normalized(source.url) if isinstance(source, Engine) else source


def secrets_of(url: URL) -> list[str]:
    """The passwords in a URL."""
    options = (value for name in _SECRET_OPTIONS for value in url.normalized_query.get(name, ()))
    return [str(secret) for secret in (url.password, *options) if secret]


def without_password(url: URL) -> URL:
    """The URL as it may be shown or stored."""
    return url._replace(password=None).difference_update_query(_SECRET_OPTIONS)


def with_known_password(url: URL) -> URL:
    """The inverse of `without_password`, if this process has been given the password."""
    return _known_urls.get(url, url)


def new_engine(url: URL) -> Engine:
    """An engine that keeps no state in a server's session, so that it suits any pooler."""
    options: dict[str, Any] = {}
    if url.get_backend_name() == "sqlite":
        options["timeout"] = _SQLITE_BUSY_SECONDS
    else:
        if url.drivername == "postgresql":
            url = url.set(drivername=f"postgresql+{_installed_driver()}")
        if url.get_driver_name() in ("psycopg", "psycopg2"):
            options |= _LIBPQ_OPTIONS
        if url.get_driver_name() == "psycopg":
            options["prepare_threshold"] = None
    options = {name: value for name, value in options.items() if name not in url.query}
    return create_engine(
        url, connect_args=options, isolation_level="AUTOCOMMIT", hide_parameters=True
    )


def _installed_driver() -> str:
    for driver in "psycopg", "psycopg2":
        if find_spec(driver) is not None:
            return driver
    line = "pip install 'gemini-search[postgresql]'"
    raise ModuleNotFoundError(f"this needs psycopg: {line}", name="psycopg")
