"""Any history of writes, transactions and reopenings, against a dict and a scan."""

import pickle
import tempfile
from contextlib import ExitStack
from pathlib import Path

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
from index_store.storage.catalog import commits
from index_store.write import merge_policy
from tests.index_store.model import Model, points
from tests.index_store.test_filters import FILTERS, RECORDS

NUMBERS = st.lists(st.integers(-20, 60), max_size=6, unique=True) | st.builds(
    range, st.integers(-20, 20), st.integers(20, 60)
)
SEEDS = st.integers(0, 1000)


class History(RuleBasedStateMachine):
    @initialize(is_stored=st.booleans(), name=st.sampled_from([int, str]))
    def start(self, is_stored, name):
        self.folder, self.name = tempfile.TemporaryDirectory(), name
        self.use(Index(path=Path(self.folder.name) / "0" if is_stored else None))
        self.models, self.transactions, self.saves = [Model()], [], 0

    def use(self, index):
        self.index = index
        self.reader = Index.open(index.path, read_only=True) if index.path else None

    def close(self):
        for index in self.index, self.reader:
            if index is not None:
                index.close()

    def teardown(self):
        if hasattr(self, "models"):
            while self.transactions:
                self.end_transaction(commits=False)
            self.close()
            self.folder.cleanup()

    @property
    def model(self):
        return self.models[-1]

    @rule(numbers=NUMBERS, seed=SEEDS, record=RECORDS, replaces=st.booleans())
    def write(self, numbers, seed, record, replaces):
        ids = list(map(self.name, numbers))
        metadata = [record if number % 2 else {"a": number % 3} for number in numbers]
        arguments = points(len(ids), seed), ids, metadata
        if not replaces and self.model.ids(among=ids):
            with pytest.raises(ValueError, match="already"):
                self.index.add(*arguments)
        else:
            assert (self.index.upsert if replaces else self.index.add)(*arguments).tolist() == ids
            self.model.upsert(*arguments)

    @rule(numbers=NUMBERS)
    def remove(self, numbers):
        ids = list(map(self.name, numbers))
        known = self.model.ids(among=ids)
        if len(known) < len(ids):
            with pytest.raises(KeyError):
                self.index.remove(ids)
        self.index.remove(known)
        self.model.remove(known)

    @rule()
    def compact(self):
        self.index.compact()

    @precondition(lambda self: len(self.transactions) < 2)
    @rule()
    def begin_transaction(self):
        self.transactions.append(ExitStack())
        self.transactions[-1].enter_context(self.index.transaction())
        self.models.append(self.model.copy())

    @precondition(lambda self: self.transactions)
    @rule(commits=st.booleans())
    def end_transaction(self, commits):
        transaction, draft = self.transactions.pop(), self.models.pop()
        if commits:
            transaction.close()
            self.models[-1] = draft
        else:
            with pytest.raises(ZeroDivisionError), transaction:
                raise ZeroDivisionError

    @precondition(lambda self: not self.transactions)
    @rule(saves=st.booleans())
    def reopen(self, saves):
        pickled = pickle.dumps(self.index)
        if saves:
            self.saves += 1
            self.index.save(copy := Path(self.folder.name) / str(self.saves))
        self.close()
        self.use(Index.open(copy) if saves else pickle.loads(pickled))
        self.index.verify()

    @rule(seed=SEEDS, k=st.integers(1, 30), where=st.none() | FILTERS, among=st.none() | NUMBERS)
    def search(self, seed, k, where, among):
        among = None if among is None else list(map(self.name, among))
        self.model.check_search(self.index, points(1, seed)[0], k, where, among)

    @precondition(lambda self: self.reader is not None)
    @rule()
    def read_from_outside(self):
        self.models[0].check(self.reader)

    @invariant()
    def agrees_with_the_model(self):
        self.model.check(self.index)


def test_any_history_agrees_with_a_dict_and_a_scan(monkeypatch):
    # Limits so small that a few dozen objects meet every one of them.
    for name, limit in {"TAIL_ROWS": 8, "SMALL_ROWS": 4, "SEGMENT_ROWS": 50}.items():
        monkeypatch.setattr(merge_policy, name, limit)
    monkeypatch.setattr(commits, "FOLDING_PERIOD", 3)
    options = settings(
        derandomize=True, deadline=None, database=None, max_examples=25, stateful_step_count=40
    )
    run_state_machine_as_test(History, settings=options)
