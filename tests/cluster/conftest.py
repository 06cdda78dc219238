import dask
import pytest
from distributed import Client, LocalCluster

SETTINGS = {
    "distributed.scheduler.allowed-failures": 20,  # The tests kill workers on purpose.
    "distributed.comm.timeouts.connect": "120s",  # On a busy machine a worker is slow to answer.
    # Or the cluster drops for good a worker that is still restarting 15 s after any of its deaths.
    "distributed.deploy.lost-worker-timeout": "1h",
    "distributed.worker.profile.enabled": False,
}


@pytest.fixture(scope="package")
def client():
    """Two worker processes on loopback. Their nannies restart any that dies."""
    with (
        dask.config.set(SETTINGS),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
