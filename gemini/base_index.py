"""The calls that need no metric, which an `Index` and a collection of long series share."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Self, overload

from numpy.typing import NDArray

from gemini.arguments import (
    check_count,
    check_key,
    check_limit,
    check_order,
    check_threads,
    progress_bar,
)
from gemini.contents import AskedIds
from gemini.overloads import Id
from index_store.collection import Collection
from index_store.storage.database.place import Database, Place

Where = dict[str, Any] | None


class BaseIndex:
    """Objects with ids and metadata, in memory or in a folder. Subclasses add and search them.

    `len(index)` is the number of objects, `id in index` says whether one has that id, and a `with`
    block closes the index at its end.
    """

    _collection: Collection

    def update(
        self,
        ids: Any = None,
        metadata: Any = None,
        drop: Any = (),
        *,
        where: Where = None,
        threads: int | None = None,
    ) -> int:
        """Change the metadata of objects, which keep their values and their order of insertion.

        Parameters
        ----------
        ids : id or sequence of ids, optional
            The objects to change, none twice.
        metadata : dict, or one dict per id, optional
            Keys or dotted paths to set. Each replaces the whole value under it, and others stay.
        drop : str or sequence of str, optional
            Keys or dotted paths to delete afterwards, where they are present.
        where : dict, optional
            A filter on metadata. Only objects that match are changed. `{}` matches every object.
        threads : int, optional
            The most threads to use, BLAS's included. By default there is one per core.

        Returns
        -------
        int
            How many objects were updated.

        Raises
        ------
        KeyError
            If an id is unknown. Nothing is changed.
        TypeError, ValueError
            If neither `ids` nor `where` is given, the metadata cannot be stored, there is not one
            dict per id, or a path leads through a value that is no dict. Nothing is changed.

        Examples
        --------
        >>> from gemini import Index
        >>> index = Index.build([[0, 0]], ids=["a"], metadata=[{"draft": True, "year": 2024}])
        >>> index.update("a", {"author": "Ada"}, drop="draft")
        1
        >>> index.metadata("a")
        {'year': 2024, 'author': 'Ada'}
        >>> index.update(metadata={"readers.bob": True}, where={"author": "Ada"})
        1
        >>> index.metadata("a")["readers"]
        {'bob': True}
        """
        return self._collection.update(ids, metadata, drop, check_threads(threads), where)

    def remove(
        self,
        ids: Any = None,
        where: Where = None,
        missing_ok: bool = False,
        *,
        threads: int | None = None,
    ) -> int:
        """Delete objects by id, by filter, or those of the ids that match the filter.

        Parameters
        ----------
        ids : id or sequence of ids, optional
            The objects to delete.
        where : dict, optional
            A filter on metadata. `{}` matches every object.
        missing_ok : bool, default False
            Whether to ignore unknown ids.
        threads : int, optional
            The most threads to use, BLAS's included. By default there is one per core.

        Returns
        -------
        int
            How many objects were deleted.

        Raises
        ------
        KeyError
            If an id is unknown and `missing_ok` is false. Nothing is deleted.
        TypeError
            If neither `ids` nor `where` is given, or the ids are not of the index's type.

        Examples
        --------
        >>> from gemini import Index
        >>> index = Index.build([[0], [1], [2]], metadata=[{"doc": "a"}, {"doc": "b"}, {}])
        >>> index.remove(where={"doc": "a"}), index.remove([0, 1], missing_ok=True)
        (1, 1)
        """
        return self._collection.remove(ids, where, missing_ok, check_threads(threads))

    def transaction(self, session: Any = None) -> AbstractContextManager[Any]:
        """A `with` block whose writes all happen or, if it raises, none do.

        Blocks may nest. The block sees its own writes at once, and others see them when it ends.
        It belongs to the thread and the asyncio task that entered it.

        Parameters
        ----------
        session : sqlalchemy.orm.Session or sqlalchemy.Connection, optional
            For an index in a `Database`: the writes commit and roll back with this one's rows.

        Returns
        -------
        context manager

        Raises
        ------
        LockedStoreError
            If another writer does not finish in time, or is another task of the same event loop.

        Examples
        --------
        >>> from gemini import Index
        >>> index = Index.build([[0, 0]], ids=["old"])
        >>> with index.transaction():
        ...     _ = index.remove("old"), index.add([[1, 1]], ids=["new"])
        >>> index.ids().tolist()
        ['new']
        """
        return self._collection.transaction(session)

    def snapshot(self) -> Self:
        """The index as it is now, for several reads that must agree with each other.

        It copies nothing and keeps no writer waiting.

        Returns
        -------
        Index
            A read-only index that no later write reaches. Close it, or use it in a `with` block,
            so that the files of that state can be released.

        Examples
        --------
        >>> from gemini import Index
        >>> index = Index.build([[0, 0], [1, 1]])
        >>> with index.snapshot() as frozen:
        ...     index.remove([0]), len(index), len(frozen)
        (1, 1, 2)
        """
        frozen = object.__new__(type(self))
        vars(frozen).update(vars(self), _collection=self._collection.frozen())
        return frozen

    @overload
    def metadata(self, ids: Id) -> dict[str, Any]: ...  # type: ignore[overload-overlap]
    @overload
    def metadata(self, ids: Sequence[Id]) -> list[dict[str, Any]]: ...
    @overload
    def metadata(self, ids: Sequence[list[Any]]) -> list[list[dict[str, Any]]]: ...
    @overload
    def metadata(self, ids: object) -> list[Any]: ...
    def metadata(self, ids: Any) -> Any:
        """Copies of the metadata of objects.

        Parameters
        ----------
        ids : id, sequence of ids, or the 2-D ids of a batch search
            The objects whose metadata is wanted, in any order.

        Returns
        -------
        dict, list of dict, or list of lists of dict
            In the shape of `ids`.

        Raises
        ------
        KeyError
            If an id is unknown.

        Examples
        --------
        >>> from gemini import Index
        >>> index = Index.build([[0], [1]], metadata=[{"n": 0}, {"n": 1}])
        >>> index.metadata(1), index.metadata(index.search([[1]], k=2).ids)
        ({'n': 1}, [[{'n': 1}, {'n': 0}]])
        """
        asked = AskedIds(ids)
        return asked.records(self._collection.snapshot().metadata(asked.flat))

    def ids(
        self,
        where: Where = None,
        offset: int = 0,
        limit: int | None = None,
        *,
        order_by: str | None = None,
        descending: bool = False,
    ) -> NDArray[Any]:
        """The ids of the objects, in order of insertion or by a key of their metadata.

        Parameters
        ----------
        where : dict, optional
            A filter on metadata.
        offset : int, default 0
            How many of the matching ids to skip.
        limit : int, optional
            The most to return.
        order_by : str, optional
            A key or dotted path. Ties go by order of insertion, and objects without a value are
            last in both directions.
        descending : bool, default False
            Whether the greatest value comes first, or without `order_by`, the newest object.

        Returns
        -------
        ndarray
            Of int64, or of `str` objects.

        Examples
        --------
        >>> from gemini import Index
        >>> Index.build([[0], [1], [2]], ids=["a", "b", "c"]).ids(offset=1, limit=1).tolist()
        ['b']
        >>> shop = Index.build([[0], [1], [2]], metadata=[{"price": 5}, {}, {"price": 9}])
        >>> shop.ids(order_by="price", descending=True).tolist()
        [2, 0, 1]
        """
        offset = check_count("offset", offset, least=0)
        order = check_order(order_by, descending)
        return self._collection.snapshot().ids(where, offset, check_limit(limit), *order)

    def facets(
        self, key: str, where: Where = None, limit: int | None = None
    ) -> list[tuple[Any, int]]:
        """The values under a key of the metadata, each with how many objects have it.

        Parameters
        ----------
        key : str
            A key or dotted path. A list counts once for each of its distinct elements.
        where : dict, optional
            A filter on metadata.
        limit : int, optional
            The most values to return.

        Returns
        -------
        list of (value, int)
            The commonest first, and values that are equally common in ascending order.

        Examples
        --------
        >>> from gemini import Index
        >>> index = Index.build([[0], [1]], metadata=[{"tags": ["cat", "dog"]}, {"tags": "dog"}])
        >>> index.facets("tags")
        [('dog', 2), ('cat', 1)]
        """
        return self._collection.snapshot().facets(check_key("key", key), where, check_limit(limit))

    def count(self, where: Where = None) -> int:
        """How many objects there are.

        Parameters
        ----------
        where : dict, optional
            A filter on metadata.

        Returns
        -------
        int

        Examples
        --------
        >>> from gemini import Index
        >>> Index.build([[0], [1]], metadata=[{"n": 0}, {"n": 1}]).count({"n": {"$gt": 0}})
        1
        """
        return self._collection.snapshot().count(where)

    def __len__(self) -> int:
        return len(self._collection.snapshot())

    def __contains__(self, id: object) -> bool:
        return self._collection.snapshot().contains(id)

    @property
    def path(self) -> Path | Database | None:
        """The folder or the `Database`, or `None` for an index in memory."""
        return self._collection.path

    def save(self, path: Place, *, threads: int | None = None) -> None:
        """Write a copy to a new place. Later writes to this index do not reach the copy.

        It holds nothing that was removed or replaced, so segments with such objects are rebuilt.

        Parameters
        ----------
        path : str, path or Database
            Where nothing is yet, or an empty folder.
        threads : int, optional
            The most threads to use, BLAS's included. By default there is one per core.

        Raises
        ------
        StoreError
            If something is at `path`, the disk refuses, or this index is damaged.

        Examples
        --------
        >>> import tempfile
        >>> from gemini import Index
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     Index.build([[0, 0]]).save(folder)
        ...     with Index.open(folder) as copy:
        ...         len(copy)
        1
        """
        self._collection.save(path, check_threads(threads))

    def compact(self, *, progress: bool = False, threads: int | None = None) -> None:
        """Merge the segments, drop removed objects and refit the embedding. No answer changes.

        Parameters
        ----------
        progress : bool, default False
            Whether to show a bar on standard error.
        threads : int, optional
            The most threads to use, BLAS's included. By default there is one per core.

        Examples
        --------
        >>> from gemini import Index
        >>> index = Index.build([[0, 0]])
        >>> _ = index.add([[1, 1]])
        >>> index.compact()
        >>> index.info()["segments"]
        1
        """
        with progress_bar(progress) as advance:
            self._collection.compact(advance, check_threads(threads))

    def verify(self) -> None:
        """Check every stored byte against its checksum.

        Raises
        ------
        DamagedStoreError
            If a file is missing or has changed. The message names it.

        Examples
        --------
        >>> from gemini import Index
        >>> with Index.build([[0, 0]], path="checked.gemini") as index:
        ...     index.verify()
        """
        self._collection.verify()

    def close(self) -> None:
        """Finish the merges that this index's writes have made due, and release its files.

        Every write is already safe, and closing twice is harmless.

        Examples
        --------
        >>> from gemini import Index
        >>> index = Index(path="closed.gemini")
        >>> index.close()
        """
        self._collection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def collection_of(index: BaseIndex) -> Collection:
    """The collection behind an index, for the packages that build on it."""
    return index._collection
