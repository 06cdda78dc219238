"""Whole files under keys, in S3-compatible storage or in a folder. No key is written twice."""

import errno
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

from index_store.errors import StoreAccessError, accessing, damaged
from index_store.rows import CHUNK_BYTES
from index_store.storage import system
from index_store.storage.location import PathLike, local_path, url_scheme

_RETRIES = {"max_retries": 4, "retry_timeout": timedelta(seconds=60)}
_TRANSFER_TIMEOUT = timedelta(hours=1)  # The library's own limit would cut off a large download.


def address_of(files: PathLike) -> str:
    """What is recorded of `files`: an S3 URL or an absolute path."""
    scheme = url_scheme(files)
    if scheme is None:
        return str(local_path(files))
    text = os.fspath(files)
    if not text.startswith("s3://") or not text[len("s3://") :].strip("/"):
        raise ValueError("files must be a folder or s3://bucket/prefix")
    if "@" in text or "?" in text:
        raise ValueError("files must hold no keys or options; set the AWS_ environment variables")
    return text.rstrip("/")


class ObjectStore(ABC):
    """The place that `files` names."""

    @abstractmethod
    def put(self, key: str, chunks: Iterable[bytes]) -> None:
        """Store a file durably."""

    @abstractmethod
    def get(self, key: str) -> Iterator[bytes]:
        """The content of a file, in chunks. A missing one is damage."""

    @abstractmethod
    def names(self, prefix: str) -> list[str]:
        """The last parts of the keys that lie directly under a prefix."""

    @abstractmethod
    def delete(self, key: str) -> None:
        """Delete a file, if it is there."""


class FolderObjects(ObjectStore):
    """Files in a folder, which needs no locks."""

    def __init__(self, root: Path) -> None:
        self._root = root

    def put(self, key: str, chunks: Iterable[bytes]) -> None:
        path = self._root / key
        with accessing(path):
            made = [folder for folder in path.parents if not folder.exists()]
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                file.writelines(chunks)
                file.flush()
                system.sync(file.fileno())
            for entry in path, *made:
                system.sync_folder(entry.parent)

    def get(self, key: str) -> Iterator[bytes]:
        path = self._root / key
        with accessing(path):
            try:
                with path.open("rb") as file:
                    while chunk := file.read(CHUNK_BYTES):
                        yield chunk
            except FileNotFoundError:
                raise damaged(path, "it is missing") from None

    def names(self, prefix: str) -> list[str]:
        with accessing(self._root), suppress(FileNotFoundError):
            return [path.name for path in (self._root / prefix).iterdir()]
        return []

    def delete(self, key: str) -> None:
        with accessing(self._root):
            (self._root / key).unlink(missing_ok=True)


class S3Objects(ObjectStore):
    """Objects in a bucket. Keys, region and endpoint come from the `AWS_` variables."""

    def __init__(self, url: str) -> None:
        try:
            from obstore.store import S3Store
        except ModuleNotFoundError as error:
            line = "pip install 'gemini-search[s3]'"
            raise ModuleNotFoundError(f"this needs obstore: {line}", name="obstore") from error
        self._url = url
        endpoint = os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT", "")
        options: dict[str, Any] = {
            "client_options": {
                "allow_http": endpoint.startswith("http://"),
                "timeout": _TRANSFER_TIMEOUT,
            },
            "retry_config": _RETRIES,
        }
        with self._translating(""):
            self._store = S3Store.from_url(url, **options)

    @contextmanager
    def _translating(self, key: str) -> Iterator[None]:
        from obstore.exceptions import BaseError

        try:
            yield
        except (BaseError, FileNotFoundError, PermissionError) as error:
            reason = str(error).partition("\n")[0]
            message = f"{self._url}/{key} cannot be used: {reason}"
            raise StoreAccessError(errno.EIO, message) from error

    def put(self, key: str, chunks: Iterable[bytes]) -> None:
        with self._translating(key):
            self._store.put(key, iter(chunks))

    def get(self, key: str) -> Iterator[bytes]:
        with self._translating(key):
            try:
                yield from map(bytes, self._store.get(key).stream())
            except FileNotFoundError:
                raise damaged(f"{self._url}/{key}", "it is missing") from None

    def names(self, prefix: str) -> list[str]:
        with self._translating(prefix):
            found = self._store.list(prefix).collect()
        return [entry["path"].rpartition("/")[2] for entry in found]

    def delete(self, key: str) -> None:
        with self._translating(key), suppress(FileNotFoundError):
            self._store.delete(key)


def object_store_at(address: str) -> ObjectStore:
    """The store at an address that `address_of` gave."""
    return S3Objects(address) if address.startswith("s3://") else FolderObjects(Path(address))
