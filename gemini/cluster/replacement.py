"""The new objects of an upsert, kept durably until every shard has taken its part of them."""

import json
from pathlib import Path
from typing import Any, NamedTuple, Self

from gemini.cluster.changes import Labels
from gemini.cluster.staging import Block, Staged, StagingFolder, stage_rows
from gemini.metrics.base import Distance
from index_store.errors import accessing, parsing
from index_store.serialization import to_json
from index_store.storage import system

_FILE = "upsert.json"


class Replacement(NamedTuple):
    """Staged objects with their ids and metadata."""

    blocks: list[Block]
    labels: Labels

    def save(self, folder: Path, metric: Distance) -> None:
        """Make it durable in the `folder` of its staged files, with a description beside that."""

        def described(staged: Any) -> Any:
            return None if staged is None else [f"{folder.name}/{staged.path.name}", staged.layout]

        blocks = []
        for block in self.blocks:
            source = block.source
            if not isinstance(source, Staged):  # The user's own file may be gone by then.
                source = stage_rows(
                    StagingFolder(folder), block.rows(metric, slice(0, block.size))
                ).source
            blocks.append([block.size, described(source), described(block.metadata)])
        size, ids, metadata = self.labels
        file = folder.parent / _FILE
        with accessing(folder):
            file.write_bytes(to_json([*blocks, [size, described(ids), described(metadata)]]))
            for path in file, *folder.iterdir():
                with path.open("r+b") as opened:
                    system.sync(opened.fileno())
        for each in folder, folder.parent, folder.parent.parent:
            system.sync_folder(each)

    @classmethod
    def load(cls, staging: Path) -> Self:
        """What `save` kept in a folder of `staging`."""

        def revived(size: int, *files: Any) -> list[Any]:
            return [size, *(x and Staged(staging / x[0], x[1]) for x in files)]

        file = staging / _FILE
        with accessing(file), parsing(file):
            *blocks, labels = (revived(*entry) for entry in json.loads(file.read_bytes()))
            return cls([Block(*block) for block in blocks], Labels(*labels))
