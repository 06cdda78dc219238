"""Documents as passages, ranked by their words and their meaning together."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from gemini.index import Index
from gemini.media.kinds.by_model.base import ModelKind, mean_vectors
from gemini.media.kinds.documents import Documents, searched_text, shown_text
from gemini.media.passages import fitted_passages
from gemini.media.results import Query
from gemini.metrics.bm25 import BM25
from gemini.metrics.registry import resolve_metric
from gemini.search.query import explain, hits_at, locate, metric_of
from gemini.search.request import Request
from gemini.search.results import Explanation, Hit
from index_store.snapshot import Snapshot
from index_store.storage.database.place import Place

WORDS = "words"
MEANING = "meaning"


class Passages(ModelKind, Documents):
    """A file's distance is that of its nearest passage, in the weighted sum of the two fields."""

    unit = "passages"

    def new_index(self, metric: Any, path: Place | None) -> Index:
        own = WORDS if isinstance(resolve_metric(metric), BM25) else MEANING
        return Index(fields={WORDS: "bm25", MEANING: "cosine"} | {own: metric}, path=path)

    def _passages(self, page: str) -> Iterator[str]:
        return fitted_passages(page, lambda passage: self.model.fits(shown_text(passage)))

    def _inputs(self, passages: list[str]) -> list[str]:
        return passages

    def objects_for(
        self, inputs: Sequence[Any], advance: Callable[[int], object] = lambda _: None
    ) -> Any:
        vectors = self.encode(list(map(shown_text, inputs)), advance)
        both = zip(map(searched_text, inputs), vectors, strict=True)
        return [{WORDS: words, MEANING: vector} for words, vector in both]

    def file_queries(self, path: Path) -> list[Query]:
        (query,) = super().file_queries(path)
        return [query._replace(objects=self.objects_for(query.objects))]

    def typed_query(self, text: str) -> Query:
        (vector,) = super().typed_query(text).objects
        return Query(text, [{WORDS: text, MEANING: vector}])

    def _words_of(self, query: Query) -> Any:
        return {WORDS: " ".join(passage[WORDS] for passage in query.objects)}

    def _nearest(self, snapshot: Snapshot, query: Query, request: Request) -> list[Hit]:
        if _is_by_words_alone(request):
            return super()._nearest(snapshot, query, request)
        rows, _ = request.read(metric_of(snapshot), query.objects)
        (found,) = locate(snapshot, rows, request._replace(combined=True))
        return hits_at(snapshot, found, False)

    def _explain(self, snapshot: Snapshot, query: Query, request: Request) -> Explanation:
        if _is_by_words_alone(request):
            return super()._explain(snapshot, query, request)
        rows, _ = request.read(metric_of(snapshot), query.objects[:1])
        return explain(snapshot, rows, request)

    def _whole_files(self, index: Index) -> Index:
        return mean_vectors((row["path"], each[MEANING]) for _, each, row in index.items())


def _is_by_words_alone(request: Request) -> bool:
    return isinstance(request.weights, Mapping) and request.weights.get(MEANING, 1) == 0
