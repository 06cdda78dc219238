"""Tasks on a Dask client. Each is safe to repeat, so Dask's own recovery covers a lost worker."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4

from gemini.cluster.shard import Shard
from gemini.extras import require

Result = TypeVar("Result")

_INLINE_BYTES = 1 << 16


def check_client(client: Any) -> Any:
    """A Dask client; for `None`, the default one."""
    distributed = require("distributed", "cluster")
    if client is None:
        try:
            return distributed.get_client()
        except ValueError:
            raise ValueError("no Dask client is running: pass client=Client(...)") from None
    if not isinstance(client, distributed.Client):
        raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}")
    if client.asynchronous:
        raise TypeError("client must not be asynchronous")
    return client


class WorkerShards(NamedTuple):
    """The shards that one worker looks after, so that its memory holds their pages."""

    worker: str | None
    threads: int
    shards: list[Shard]


def _same(value: Result) -> Result:
    return value


def _ask_each(spec: Callable[[Shard], Result], shards: list[Shard]) -> list[Result]:
    return [spec(shard) for shard in shards]


class Tasks:
    """The tasks of one operation on these shards."""

    def __init__(self, client: Any, shards: Sequence[Shard]) -> None:
        self._client, self.shards = client, shards
        self._futures: list[Any] = []
        # With no worker at present, the tasks wait for whichever arrives.
        workers = sorted(client.nthreads().items())[: len(shards)] or [(None, 1)]
        self.assignments = [
            WorkerShards(worker, threads, list(shards[at :: len(workers)]))
            for at, (worker, threads) in enumerate(workers)
        ]

    @classmethod
    @contextmanager
    def on(cls, client: Any, shards: Sequence[Shard]) -> Iterator["Tasks"]:
        """Tasks that are dropped when the block ends, if they have not started."""
        tasks = cls(client, shards)
        try:
            yield tasks
        finally:
            for future in tasks._futures:
                future.release()

    def submit(
        self, name: str, job: partial[Any], *inputs: Any, assignment: WorkerShards | None = None
    ) -> Any:
        """The future of `job(*inputs)`. Inputs may be futures; Dask does not look inside `job`."""
        placement: dict[str, Any] = {}
        if assignment is not None and assignment.worker is not None:
            placement = {"workers": [assignment.worker], "allow_other_workers": True}
        future = self._client.submit(job, *inputs, key=f"{name}-{uuid4().hex}", **placement)
        self._futures.append(future)
        return future

    def shared(self, value: Any, size: int) -> Any:
        """An input for many tasks, of which the scheduler holds just one copy if it is large."""
        return value if size <= _INLINE_BYTES else self.submit("share", partial(_same, value))

    def gather(self, futures: Any) -> Any:
        """The results of nested lists of futures. The first error is raised."""
        return self._client.gather(futures)

    def compute(self, delayed: list[Any]) -> list[Any]:
        """The values of Dask's delayed objects."""
        futures = self._client.compute(delayed)
        self._futures += futures
        return list(self.gather(futures))

    def ask_all(self, name: str, spec: Callable[[Shard], Result]) -> list[Result]:
        """A quick function's result for each shard, in order. There is one task a worker."""
        jobs = (
            (partial(_ask_each, spec, assignment.shards), assignment)
            for assignment in self.assignments
        )
        answers = self.gather(
            [self.submit(name, job, assignment=assignment) for job, assignment in jobs]
        )
        places = (divmod(number, len(self.assignments)) for number in range(len(self.shards)))
        return [answers[assignment][turn] for turn, assignment in places]

    def run(self, name: str, jobs: dict[int, Callable[[Shard], Result]]) -> dict[int, Result]:
        """The result of a long job for each of some shards. There is one task a shard."""
        futures = [
            self.submit(name, partial(job, self.shards[number]), assignment=self._lane_of(number))
            for number, job in jobs.items()
        ]
        return dict(zip(jobs, self.gather(futures), strict=True))

    def _lane_of(self, number: int) -> WorkerShards:
        return self.assignments[number % len(self.assignments)]
