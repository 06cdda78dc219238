"""Salvaging a collection of any kind, and having it read again the files that lost objects."""

from typing import Any

from gemini.media.file_table import FileTable, present
from gemini.media.identity import Identity
from gemini.search.indexers import open_indexer
from gemini.series import index as series
from gemini.series.collection import open_any
from index_store.salvage import SalvageReport, salvage
from index_store.segment import Indexer
from index_store.storage.database.place import Place
from index_store.storage.location import PathLike


def _indexer_for(settings: dict[str, Any]) -> Indexer:
    return series.indexer_for(settings) if "subsequences" in settings else open_indexer(settings)


def salvage_collection(damaged_path: PathLike, new_path: Place) -> SalvageReport:
    """`Index.salvage`, after which adding the same files again restores what was lost."""
    report = salvage(damaged_path, new_path, _indexer_for)
    if report.problems:
        with open_any(new_path, read_only=False) as index, index.transaction():
            table = FileTable(index)
            held = {file: table.ids([file]) for file in table.files()}
            kept = set(present(index, [id_ for ids in held.values() for id_ in ids]))
            for file, ids in held.items():
                if not kept.issuperset(ids):
                    # As if the file had changed since it was read.
                    table.rename(file, file, Identity([0, 0]), {})
    return report
