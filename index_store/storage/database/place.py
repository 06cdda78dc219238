"""`Database`, which names an index in an SQL database, and the URLs that stand for one."""

import math
import numbers
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

from index_store.storage.location import PathLike, local_path, url_scheme

if TYPE_CHECKING:
    from sqlalchemy import URL, Engine

    from index_store.storage.database.server import Server

DEFAULT_NAME = "default"
_LONGEST_NAME = 255
_DIALECTS = "postgresql", "postgres", "sqlite"


class Database:
    """The place of an index in PostgreSQL or SQLite. It is taken wherever an index's path is.

    Making one does not connect. Neither its text nor its pickle holds a password.

    Parameters
    ----------
    url_or_engine : str, path, sqlalchemy.URL or sqlalchemy.Engine
        The database. A plain path means an SQLite file. A URL may end in `#name`.
    name : str, optional
        Which of the database's indexes this is. It is "default" unless given.
    cache : str or path, optional
        The folder for this machine's copies of segments. By default it is in the user's cache.
    files : str or path, optional
        "s3://bucket/prefix" or a folder, to keep a new index's segments outside the database.
        The index records it, so it need not be given again.
    max_staleness : float
        For how many seconds a query may miss another handle's commit. At 0 it misses none, and
        asks the database once.

    Raises
    ------
    ValueError
        If the URL cannot be read, or is of another kind of database.

    Examples
    --------
    >>> import gemini
    >>> place = gemini.Database("sqlite:///shop.db", name="products", cache="cache")
    >>> with gemini.Index.build([[0, 0], [3, 4]], path=place) as index:
    ...     len(index)
    2
    """

    def __init__(
        self,
        url_or_engine: "PathLike | URL | Engine",
        name: str | None = None,
        cache: PathLike | None = None,
        files: PathLike | None = None,
        max_staleness: float = 0.0,
    ) -> None:
        from index_store.storage.database import engines, object_stores

        if isinstance(url_or_engine, str) and url_scheme(url_or_engine):
            url_or_engine, named = _split_name(url_or_engine.strip())
            if None not in (name, named) and name != named:
                raise ValueError(f"the URL names the index {named!r}, but name is {name!r}")
            name = named if name is None else name
        self.name = _checked_name(DEFAULT_NAME if name is None else name)
        self._cache = None if cache is None else local_path(cache)
        self._files = None if files is None else object_stores.address_of(files)
        self._max_staleness = _checked_staleness(max_staleness)
        self._source = engines.source_of(url_or_engine)
        self._reached: Server | None = None

    def drop(self) -> None:
        """Delete the index, with its shards and its files. Nothing else in the database changes.

        Raises
        ------
        StoreError
            If there is no such index, or a writer does not finish within 10 seconds.

        Examples
        --------
        >>> import gemini
        >>> place = gemini.Database("sqlite:///shop.db", name="drafts", cache="cache")
        >>> gemini.Index(path=place).close()
        >>> place.drop()
        """
        from index_store.storage.database.stored_index import drop

        drop(self)

    def _server(self) -> "Server":
        from index_store.storage.database.server import server_for

        if self._reached is None:
            self._reached = server_for(self._source)
        return self._reached

    def _arguments(self, with_password: bool) -> tuple[Any, ...]:
        """The arguments that make this again in another process."""
        from index_store.storage.database.engines import url_of, without_password

        url = url_of(self._source)
        url = url if with_password else without_password(url)
        return url, self.name, self._cache, self._files, self._max_staleness

    def __str__(self) -> str:
        url = self._arguments(with_password=False)[0]
        return f"{url.render_as_string()}#{quote(self.name)}"

    def __repr__(self) -> str:
        return f"<gemini.Database {self}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Database) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __copy__(self) -> "Database":
        return self  # It never changes, and a copy by way of a pickle would lose the password.

    def __deepcopy__(self, _: object) -> "Database":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, self._arguments(with_password=False)


# Where an index is, or is to be.
Place = PathLike | Database


def _unpickled(url: "URL", *others: Any) -> Database:
    from index_store.storage.database.engines import with_known_password

    return Database(with_known_password(url), *others)


def secret_arguments(database: Database) -> tuple[Any, ...]:
    """The URL with its password, the name and the cache, for a process that is to be trusted."""
    return database._arguments(with_password=True)[:3]


def files_of(database: Database) -> str | None:
    """Where a new index is to keep its segments, if not in the database."""
    return database._files


def resolved(place: Place) -> Place:
    """The `Database` that a URL stands for, and any other place as it is. Either may be printed."""
    if isinstance(place, Database):
        return place
    scheme = url_scheme(place)
    if scheme is None:
        return place
    if scheme.partition("+")[0] not in _DIALECTS:
        raise ValueError(
            "expected a path on this computer or the URL of a PostgreSQL or SQLite database, not "
            f"a URL that starts with '{scheme}:'; if a folder really has such a name, give its "
            "absolute path"
        )
    if not isinstance(place, str):  # A `Path` has made one slash of two.
        raise ValueError(f"give a URL that starts with '{scheme}:' as a str, not as a path")
    return Database(place)


def _split_name(url: str) -> tuple[str, str | None]:
    """A URL without its `#name`, and that name. A "#" before an "@" is part of a password."""
    start = 0 if url.lower().startswith("sqlite") else url.find("@") + 1
    mark = url.find("#", start)
    return (url, None) if mark < 0 else (url[:mark], unquote(url[mark + 1 :]))


def _checked_name(name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"name must be a str, not {type(name).__name__}")
    if not 0 < len(name) <= _LONGEST_NAME or not name.isprintable():
        raise ValueError(f"name must have 1 to {_LONGEST_NAME} printable characters: {name!r:.80}")
    return name


def _checked_staleness(seconds: object) -> float:
    if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real):
        raise TypeError(f"max_staleness must be a number of seconds, not {seconds!r:.80}")
    if math.isnan(seconds) or float(seconds) < 0:
        raise ValueError(f"max_staleness must be at least 0, not {seconds}")
    return float(seconds)
