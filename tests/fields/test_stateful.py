"""Any history of writes, reopenings and kills of an index with fields, against a plain scan."""

import pickle
import signal
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from gemini import Index
from index_store.write import merge_policy
from tests.index_store import processes
from tests.index_store.test_durability import at_step
from tests.support import fields as scan

NAMES = "title", "body", "photo", "size"
IDS = st.lists(st.integers(0, 60), max_size=6, unique=True) | st.builds(
    range, st.integers(0, 20), st.integers(20, 60)
)
SEEDS = st.integers(0, 1000)


def made(ids, seed):
    """Objects of which, by the seed, none, some or nearly all lack each field."""
    objects = scan.records(NAMES, len(ids), seed, missing=[0, 0.3, 0.95][seed % 3])
    for each in objects[::4]:
        each["body"] = each["title"]
    return dict(zip(ids, objects, strict=True))


def upsert(index, objects):
    index.upsert(list(objects.values()), list(objects), [{"odd": id_ % 2} for id_ in objects])


def replaced(held, objects):
    return {id_: each for id_, each in held.items() if id_ not in objects} | objects


class FieldHistory(RuleBasedStateMachine):
    @initialize(is_stored=st.booleans())
    def start(self, is_stored):
        self.folder = tempfile.TemporaryDirectory()
        self.n_copies = 0
        path = self.new_path() if is_stored else None
        self.index = Index(fields=scan.metrics_of(NAMES), path=path)
        self.held = {}

    def new_path(self):
        self.n_copies += 1
        return Path(self.folder.name) / str(self.n_copies)

    def teardown(self):
        if hasattr(self, "held"):
            self.index.close()
            self.folder.cleanup()

    def holds(self, objects):
        found = list(self.index.items())
        return [id_ for id_, _, _ in found] == list(objects) and scan.same_objects(
            [each for _, each, _ in found], objects.values()
        )

    @rule(ids=IDS, seed=SEEDS)
    def write(self, ids, seed):
        upsert(self.index, made(ids, seed))
        self.held = replaced(self.held, made(ids, seed))

    @rule(ids=IDS)
    def remove(self, ids):
        self.index.remove(list(ids), missing_ok=True)
        self.held = {id_: each for id_, each in self.held.items() if id_ not in ids}

    @rule(ids=IDS, seed=SEEDS)
    def roll_back(self, ids, seed):
        with pytest.raises(ZeroDivisionError), self.index.transaction():
            upsert(self.index, made(ids, seed))
            self.index.query({"title": "zaak", "body": "zabk"})
            raise ZeroDivisionError

    @precondition(lambda self: self.index.path is not None)
    @rule(ids=IDS, seed=SEEDS, step=st.integers(0, 30))
    def kill_a_writer(self, ids, seed, step):
        path = self.index.path

        def write():
            index = Index.open(path)
            with at_step(step, lambda _: processes.die()):
                upsert(index, made(ids, seed))

        ending = processes.run(write)
        assert ending in (0, -signal.SIGKILL)
        self.index.close()
        self.index = Index.open(path)
        after = replaced(self.held, made(ids, seed))
        if ending == 0 or self.holds(after):
            self.held = after

    @rule()
    def compact(self):
        self.index.compact()

    @rule(how=st.sampled_from(["pickle", "save", "salvage"]))
    def reopen(self, how):
        pickled = pickle.dumps(self.index)
        path = self.index.path
        if how == "save":
            self.index.save(path := self.new_path())
        self.index.close()
        if how == "salvage" and path is not None:
            report = Index.salvage(path, path := self.new_path())
            assert report == (len(self.held), 0, [], [])
        self.index = pickle.loads(pickled) if path is None or how == "pickle" else Index.open(path)
        self.index.verify()

    @rule(
        seed=SEEDS,
        k=st.integers(1, 30),
        names=st.sets(st.sampled_from(NAMES), min_size=1),
        weight=st.sampled_from([0.1, 1, 7]),
        is_filtered=st.booleans(),
    )
    def read(self, seed, k, names, weight, is_filtered):
        (query,) = scan.records(sorted(names), 1, seed)
        weights = {"photo": weight, "body": 1 / weight}
        ids = list(self.held)
        truth, by_field = scan.scan(list(self.held.values()), query, weights)
        where = {"odd": 1} if is_filtered else None
        if is_filtered:
            truth = np.where(np.array(ids) % 2, truth, np.inf)
        hits = self.index.query(query, k, where=where, objects=True, weights=weights)
        scan.check_hits(hits, ids, truth, by_field, k)
        assert scan.same_objects([hit.object for hit in hits], [self.held[hit.id] for hit in hits])

    @invariant()
    def agrees_with_the_scan(self):
        assert self.holds(self.held)
        self.read(len(self.held), 5, {"title", "photo"}, 1, is_filtered=False)


@pytest.mark.parametrize("merges_in_background", [False, True])
def test_any_history_agrees_with_a_scan(monkeypatch, merges_in_background):
    for name, limit in {"TAIL_ROWS": 8, "SMALL_ROWS": 4, "SEGMENT_ROWS": 50}.items():
        monkeypatch.setattr(merge_policy, name, limit)
    if merges_in_background:
        monkeypatch.setattr(merge_policy, "NARROW_BYTES", 0)
    options = settings(max_examples=10, stateful_step_count=30)
    run_state_machine_as_test(FieldHistory, settings=options)
