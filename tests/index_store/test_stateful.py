"""Any history of writes, transactions, reopenings and kills, against a dict and a scan."""

import pickle
import signal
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
from index_store import segment
from index_store.storage.catalog import commits
from index_store.write import merge_policy
from tests.index_store import processes
from tests.index_store.model import Model, points
from tests.index_store.test_durability import at_step
from tests.index_store.test_filters import FILTERS, KEYS, PATHS, RECORDS

NUMBERS = st.lists(st.integers(-20, 60), max_size=6, unique=True) | st.builds(
    range, st.integers(-20, 20), st.integers(20, 60)
)
SEEDS = st.integers(0, 1000)
# Most random filters match nothing, so some are made to match what `records_for` gives.
WHERES = FILTERS | st.sampled_from(
    [{"a": 0}, {"b.a": {"$gt": 1}}, {"b.b": {"$startswith": "no 1"}}]
)
DROPS = st.lists(KEYS, max_size=2)


def records_for(numbers, record):
    return [record if n % 2 else {"a": n % 3, "b": {"a": n % 5, "b": f"no {n}"}} for n in numbers]


def contents(index):
    return [(id_, point.tolist(), record) for id_, point, record in index.items()]


def expected_contents(model):
    return [(id_, point.tolist(), record) for id_, (point, record) in model.entries.items()]


class History(RuleBasedStateMachine):
    new_database = None  # Gives a new place, for a history that is not in a folder.

    def new_place(self, number):
        if self.new_database is not None:
            return self.new_database()
        return Path(self.folder.name) / str(number)

    @initialize(is_stored=st.booleans(), name=st.sampled_from([int, str]))
    def start(self, is_stored, name):
        self.folder, self.name = tempfile.TemporaryDirectory(), name
        self.use(Index(path=self.new_place(0) if is_stored or self.new_database else None))
        self.models, self.transactions, self.saves = [Model()], [], 0
        self.frozen = None
        self.write(range(20), 0, {}, replaces=False)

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
        arguments = points(len(ids), seed), ids, records_for(numbers, record)
        if not replaces and self.model.ids(among=ids):
            with pytest.raises(ValueError, match="already"):
                self.index.add(*arguments)
        else:
            assert (self.index.upsert if replaces else self.index.add)(*arguments).tolist() == ids
            self.model.upsert(*arguments)

    @rule(numbers=NUMBERS, where=st.none() | WHERES)
    def remove(self, numbers, where):
        ids = list(map(self.name, numbers))
        is_unknown = len(self.model.ids(among=ids)) < len(ids)
        if is_unknown:
            with pytest.raises(KeyError):
                self.index.remove(ids, where)
        doomed = self.model.ids(where, ids)
        assert self.index.remove(ids, where, missing_ok=is_unknown) == len(doomed)
        self.model.remove(doomed)

    @rule(where=WHERES)
    def remove_by_filter(self, where):
        doomed = self.model.ids(where)
        assert self.index.remove(where=where) == len(doomed)
        self.model.remove(doomed)

    @rule(start=st.integers(0, 5), step=st.integers(-9, 9).filter(bool), record=RECORDS, drop=DROPS)
    def update(self, start, step, record, drop):
        ids = self.model.ids()[start:][::step]
        changes = records_for(range(start, start + len(ids)), record)
        with pytest.raises(KeyError):
            self.index.update([*ids, self.name(99)], record, drop)
        if all(map(self.model.can_update, ids, changes)):
            assert self.index.update(ids, changes, drop) == len(ids)
            self.model.update(ids, changes, drop)
        else:
            with pytest.raises(ValueError, match="cannot be set"):
                self.index.update(ids, changes, drop)

    @precondition(lambda self: self.reader is not None and not self.transactions)
    @rule(numbers=NUMBERS, record=RECORDS, where=WHERES, drop=DROPS, step=st.integers(0, 40))
    def kill_a_writer(self, numbers, record, where, drop, step):
        """Another process dies at some step of three writes, and leaves a prefix of them whole."""
        rows = (
            points(len(numbers), step),
            list(map(self.name, numbers)),
            records_for(numbers, record),
        )
        states = [self.model.copy() for _ in range(4)]
        changed = [id_ for id_ in self.model.ids()[::3] if self.model.can_update(id_, record)]
        for state in states[1:]:
            state.update(changed, [record] * len(changed), drop)
        for state in states[2:]:
            state.remove(state.ids(where))
        states[3].upsert(*rows)
        returned = Path(self.folder.name) / "returned"
        returned.write_bytes(b"")

        def write():
            index = Index.open(self.index.path)
            with returned.open("ab", buffering=0) as log, at_step(step, lambda _: processes.die()):
                for call in (
                    lambda: index.update(changed, record, drop),
                    lambda: index.remove(where=where),
                    lambda: index.upsert(*rows),
                ):
                    call()
                    log.write(b".")

        assert processes.run(write) in (0, -signal.SIGKILL)
        self.close()
        self.use(Index.open(self.index.path))
        found, done = contents(self.index), len(returned.read_bytes())
        possible = [state for state in states[done : done + 2] if expected_contents(state) == found]
        assert possible
        self.models[-1] = possible[0]

    @rule()
    def take_a_snapshot(self):
        if self.frozen is not None:
            frozen, model = self.frozen
            with frozen:
                model.check(frozen)
                assert frozen.ids({"a": 0}).tolist() == model.ids({"a": 0})
        self.frozen = self.index.snapshot(), self.model.copy()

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
            self.index.save(copy := self.new_place(self.saves))
        self.close()
        self.use(Index.open(copy) if saves else pickle.loads(pickled))
        self.index.verify()

    @rule(
        seed=SEEDS,
        k=st.integers(1, 30),
        where=st.none() | WHERES,
        among=st.none() | NUMBERS,
        radius=st.sampled_from([None, 18.5]),
        offset=st.integers(0, 3),
        group_by=st.none() | PATHS,
    )
    def read(self, seed, k, where, among, radius, offset, group_by):
        among = None if among is None else list(map(self.name, among))
        query, ids = points(1, seed)[0], self.model.ids(where)
        self.model.check_search(self.index, query, k, where, among)
        self.model.check_query(self.index, query, k, radius, where, among, offset, group_by)
        assert self.index.count(where) == len(ids)
        assert self.index.ids(where, offset, k).tolist() == ids[offset : offset + k]
        assert [id_ for id_, _, _ in self.index.items(where)] == ids

    @precondition(lambda self: self.reader is not None)
    @rule()
    def read_from_outside(self):
        self.models[0].check(self.reader)

    @invariant()
    def agrees_with_the_model(self):
        self.model.check(self.index)
        where = {"$or": [{"a": 0}, {"b.a": {"$exists": False}}]}  # So caches are always warm.
        assert self.index.ids(where).tolist() == self.model.ids(where)


@pytest.mark.parametrize("merges_in_background", [False, True])
@pytest.mark.parametrize("dialect", [None, "sqlite", "postgresql"])
def test_any_history_agrees_with_a_dict_and_a_scan(
    monkeypatch, database_in, dialect, merges_in_background
):
    if dialect is not None:
        database_in(dialect)  # It starts the server, or skips the test.
        monkeypatch.setattr(History, "new_database", lambda _: database_in(dialect))
    # Limits so small that a few dozen objects meet every one of them.
    for name, limit in {"TAIL_ROWS": 8, "SMALL_ROWS": 4, "SEGMENT_ROWS": 50}.items():
        monkeypatch.setattr(merge_policy, name, limit)
    if merges_in_background:
        monkeypatch.setattr(merge_policy, "NARROW_BYTES", 0)
    monkeypatch.setattr(segment, "LEAST_OUTDATED_BYTES", 1500)
    monkeypatch.setattr(commits, "FOLDING_PERIOD", 3)
    options = settings(
        derandomize=True,
        deadline=None,
        database=None,
        max_examples=4 if dialect else 15,
        stateful_step_count=40,
    )
    run_state_machine_as_test(History, settings=options)
