import threading

from index_store.cache import cached_property, one_at_a_time
from tests.index_store import processes


def test_a_fork_amid_another_threads_computation_leaves_the_child_free():
    entered, released = threading.Event(), threading.Event()

    class Lazy:
        @cached_property
        def value(self):
            with one_at_a_time():
                entered.set()
                released.wait()
                return object()

    def child():
        released.set()
        lazy = Lazy()
        assert lazy.value is lazy.value

    thread = threading.Thread(target=lambda: Lazy().value)
    thread.start()
    entered.wait()
    try:
        assert processes.run(child) == 0
    finally:
        released.set()
        thread.join()
