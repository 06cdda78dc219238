import dask
import pytest
from distributed import Client, LocalCluster

# The tests kill workers on purpose, so no task is to be blamed for it.
SETTINGS = {
    "distributed.scheduler.allowed-failures": 20,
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
            worker_dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            memory_limit=0,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client
