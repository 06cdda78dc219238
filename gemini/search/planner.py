"""From a collection's settings to an embedding, and for each segment a bound and a searcher."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

from gemini.bounds.base import Bound
from gemini.bounds.clustered import Clustered
from gemini.bounds.group_sums import SumBound
from gemini.bounds.letter_counts import Buckets
from gemini.bounds.projection import Projection
from gemini.embeddings import binding
from gemini.embeddings.base import Embedding
from gemini.embeddings.defaults import default_embedding
from gemini.embeddings.lower_bound import LowerBound
from gemini.embeddings.registry import embedding_from_json, embedding_to_json
from gemini.metrics.base import Distance
from gemini.metrics.bm25 import BM25
from gemini.metrics.families.terms import TermMetric
from gemini.metrics.hamming import Hamming
from gemini.metrics.registry import metric_from_json, metric_to_json
from gemini.search import readiness
from gemini.search.copies import Copies, find_copies
from gemini.search.plain import plain_scan_for
from gemini.search.searchers.base import Built, Plan, Searcher
from gemini.search.searchers.clustered import ClusteredSearcher
from gemini.search.searchers.hamming import HammingSearcher
from gemini.search.searchers.inverted import InvertedSearcher
from gemini.search.searchers.keywords import KeywordSearcher
from gemini.search.searchers.ladder import LadderSearcher
from gemini.search.searchers.levenshtein import LevenshteinSearcher
from gemini.search.searchers.minkowski.searcher import MinkowskiSearcher
from gemini.search.searchers.multistep import MultiStepSearcher
from gemini.search.searchers.scan import ScanSearcher
from index_store.errors import StoreError
from index_store.native.loading import can_run_kernels
from index_store.rows import Arrays, Rows, add_prefix, strip_prefix
from index_store.segment import Indexed
from index_store.trees import TREES
from index_store.workspace import Workspace

# A segment's searcher goes by the class of its bound or, if it has none, of its metric, and by its
# tree (`None` stands for either). The most specific class decides, so the order means nothing.
SEARCHERS: dict[tuple[type[Bound | Distance], str | None], type[Searcher]] = {
    (Bound, None): MultiStepSearcher,
    (Buckets, "packed"): LevenshteinSearcher,
    (Clustered, None): ClusteredSearcher,
    (Projection, "packed"): LadderSearcher,
    (SumBound, "packed"): MinkowskiSearcher,
    (Distance, None): ScanSearcher,
    (BM25, None): KeywordSearcher,
    (Hamming, None): HammingSearcher,
    (TermMetric, None): InvertedSearcher,
}
# Format 1 has a name of its own for the multi-step search under DTW.
_BY_NAME = {each.name: each for each in SEARCHERS.values()} | {"warped": MultiStepSearcher}
_LARGE_BYTES = 1 << 24  # Building more takes long enough to compile the search meanwhile.


def searcher_for(subject: Bound | Distance, tree: str) -> type[Searcher]:
    """The searcher for a bound, or for a metric that has none."""
    keys = product(type(subject).__mro__, (tree, None))
    return next(SEARCHERS[key] for key in keys if key in SEARCHERS)


def _has_own_searcher(metric: Distance) -> bool:
    return searcher_for(metric, "packed") is not ScanSearcher


def _default_embedding(metric: Distance) -> Embedding | None:
    """A contractive embedding, unless the metric has a searcher that needs none."""
    return None if _has_own_searcher(metric) else default_embedding(metric)


def settings_for(metric: Distance, embedding: Any, tree: Any, exact: bool) -> dict[str, Any]:
    """A user's options, checked, as the JSON that a collection keeps. `None` means the default."""
    if embedding is not None:
        if not isinstance(embedding, Embedding):
            library = type(embedding).__module__.partition(".")[0]
            whose = "" if library == "builtins" else f"{library}'s "
            raise TypeError(
                "embedding must be an object such as PCA(16) from gemini.embeddings, "
                f"not {whose}{embedding!r}"
            )
        binding.check(embedding)
    if tree not in (None, *TREES):
        raise ValueError(f"unknown tree {tree!r}; choose from {', '.join(TREES)}")
    described = metric_to_json(metric), embedding_to_json(embedding)
    return {"metric": described[0], "embedding": described[1], "tree": tree, "exact": bool(exact)}


def _refusal(embedding: Embedding, metric: Distance) -> ValueError:
    sound = _default_embedding(metric)
    advice = "embedding=None" if sound is None else f"{type(sound).__name__} (embedding=None)"
    if not binding.applies_to(embedding, metric):
        form = " on sparse vectors" if metric.settings().get("sparse") else ""
        return ValueError(
            f"{embedding!r} is not contractive for the metric {metric!r}{form}, and cannot serve "
            f"it even with exact=False; use {advice}"
        )
    return ValueError(
        f"{embedding!r} is not contractive for the metric {metric!r}, so a search could miss "
        f"neighbours; use {advice}, or pass exact=False to accept that"
    )


class SegmentIndexer:
    """Builds and loads segments. `metric` and `embedding` are the user's own code, if any."""

    def __init__(self, settings: dict[str, Any], metric: Any = None, embedding: Any = None) -> None:
        if "subsequences" in settings:
            raise StoreError("this folder holds long series; open it with gemini.SeriesIndex")
        self.metric: Distance = metric_from_json(settings["metric"], metric)
        self._own_embedding = embedding
        chosen = embedding_from_json(settings["embedding"], embedding)
        self.exact = chosen is None or binding.lower_bounds(chosen, self.metric)
        if not self.exact and (settings["exact"] or not binding.applies_to(chosen, self.metric)):
            raise _refusal(chosen, self.metric)
        if isinstance(chosen, LowerBound):  # Nothing but the user's word makes it contractive.
            self.exact = settings["exact"]
        if chosen is None:
            chosen = _default_embedding(self.metric)
        self.compiled = binding.is_compiled(self.metric, chosen)
        tree = settings["tree"] or ("packed" if self.compiled else "rstar")
        self.plan = Plan(self.metric, chosen, tree)
        self.plain_scan = plain_scan_for(self.metric, self.exact and self.compiled)
        self.either_path = partial(readiness.either_path, self.metric)  # For the store's filters.
        readiness.in_use[readiness.workload_of(self.metric)] = None

    def load_objects(self, arrays: Arrays) -> Rows:
        """Stored objects in the metric's form."""
        return self.metric.load(arrays)

    def _build(self, objects: Rows, workspace: Workspace) -> tuple[Bound | None, Built]:
        metric, embedding, tree = self.plan
        bound = None if embedding is None else binding.bind(embedding, metric, objects)
        if bound is not None and self.exact:
            bound.spot_check(objects)
        return bound, searcher_for(bound or metric, tree).build(
            self.plan, bound, objects, workspace
        )

    def may_postpone(self, objects: Rows) -> bool:
        """Whether these objects had better be scanned than wait for the kernels that index them."""
        if self.plain_scan is None:
            return False
        return self.plain_scan.seconds(objects) <= readiness.SMALL_SECONDS or not can_run_kernels()

    def postpones(self, objects: Rows) -> bool:
        """Whether `index` is known to give `None` for these objects at present."""
        return readiness.lacks_builders(self.metric) and self.may_postpone(objects)

    def index(
        self, objects: Rows, workspace: Workspace, earlier: Sequence[Searcher] = ()
    ) -> Indexed | None:
        """Index the objects, unless they are few and that would wait for compiling."""
        if not self.may_postpone(objects):
            return self.index_now(objects, workspace, earlier)
        return readiness.index_small(self.metric, partial(self._index, objects, workspace, earlier))

    def index_now(
        self, objects: Rows, workspace: Workspace, earlier: Sequence[Searcher] = ()
    ) -> Indexed:
        """Index the objects, waiting for any kernel that is missing."""
        build = partial(self._index, objects, workspace, earlier)
        if self.plain_scan is None and not (self.compiled and objects.nbytes > _LARGE_BYTES):
            return build()
        pause = partial(workspace.advance, "compiling", 0, None)
        return readiness.index_large(self.metric, build, pause if workspace.is_background else None)

    def _index(
        self, objects: Rows, workspace: Workspace, earlier: Sequence[Searcher] = ()
    ) -> Indexed:
        """Lay the objects out under the first `earlier` bound that suits them, or a new one."""
        metric, embedding, tree = self.plan
        metric.spot_check(objects)
        alike = next(filter(None, (each.build_alike(objects, workspace) for each in earlier)), None)
        bound, (order, arranged, arrays) = alike or self._build(objects, workspace)
        # Defaults may change between releases, so a segment says what it was built with.
        recipe = {
            "searcher": searcher_for(bound or metric, tree).name,
            "embedding": embedding_to_json(embedding),
            "tree": tree,
        }
        fitted = {} if bound is None else add_prefix("bound", bound.to_arrays())
        copies = add_prefix("copies", find_copies(arranged, order)) if metric.compiled else {}
        return Indexed(order, arranged, recipe, dict(arrays) | fitted | copies)

    def load_searcher(
        self, recipe: dict[str, Any], objects: Rows, arrays: Arrays
    ) -> Searcher | None:
        """The searcher for what `index` gave, or `None` if the objects wait to be indexed."""
        has_better = self.plan.embedding is not None or _has_own_searcher(self.metric)
        if recipe["searcher"] == ScanSearcher.name and has_better:  # Format 2 said it in this way.
            return None
        embedding = embedding_from_json(recipe["embedding"], self._own_embedding)
        bound = (
            None
            if embedding is None
            else binding.restore(embedding, self.metric, strip_prefix("bound", arrays))
        )
        plan = Plan(self.metric, embedding, recipe["tree"])
        searcher = _BY_NAME[recipe["searcher"]].load(plan, bound, objects, arrays)
        searcher.copies = Copies.from_arrays(strip_prefix("copies", arrays))
        return searcher
