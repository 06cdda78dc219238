"""The calls that need no metric, which an `Index` and a collection of long series share."""

import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Self

from numpy.typing import NDArray

from gemini.arguments import is_lone_id, progress_bar
from index_store.collection import Collection

PathLike = str | os.PathLike[str]
Where = dict[str, Any] | None


class BaseIndex:
    """Objects with ids and metadata, in memory or in a folder. Subclasses add and search them."""

    _collection: Collection

    def remove(self, ids: Any) -> None:
        """Delete objects. If an id is unknown, raises `KeyError` and deletes none."""
        self._collection.remove(ids)

    def transaction(self) -> AbstractContextManager[Any]:
        """A `with` block whose writes all happen or, if it raises, none do."""
        return self._collection.transaction()

    def metadata(self, ids: Any) -> Any:
        """A list with the dict of each of these ids; for a lone id, that dict."""
        snapshot = self._collection.snapshot()
        return snapshot.metadata([ids])[0] if is_lone_id(ids) else snapshot.metadata(ids)

    def ids(self, where: Where = None) -> NDArray[Any]:
        """The ids of all objects, or of those that match `where`, in order of insertion."""
        return self._collection.snapshot().ids(where)

    def __len__(self) -> int:
        return len(self._collection.snapshot())

    def __contains__(self, id: object) -> bool:
        return self._collection.snapshot().contains(id)

    @property
    def path(self) -> Path | None:
        """The folder, or `None` for an index in memory."""
        return self._collection.path

    def save(self, path: PathLike) -> None:
        """Write a copy to a new folder. Later writes to this index do not reach the copy."""
        self._collection.save(path)

    def compact(self, *, progress: bool = False) -> None:
        """Merge the segments, drop removed objects and refit the embedding."""
        with progress_bar(progress) as advance:
            self._collection.compact(advance)

    def verify(self) -> None:
        """Check every stored byte against its checksum. Raises a `StoreError` that names a file."""
        self._collection.verify()

    def close(self) -> None:
        """Release the files. Every write is already safe."""
        self._collection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def collection_of(index: BaseIndex) -> Collection:
    """The collection behind an index, for the packages that build on it."""
    return index._collection
