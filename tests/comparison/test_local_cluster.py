import os
import time

import psutil
import pytest

from driftscape.comparison.cluster import connected, on_this_version


@pytest.mark.parametrize("processes", [False, True])
def test_a_local_cluster_has_no_socket_and_leaves_no_process(processes):
    own = psutil.Process()
    before = set(own.net_connections("inet"))
    with connected(None, 1, processes) as client:
        worker = psutil.Process(client.submit(on_this_version(os.getpid)).result())
        assert (worker != own) == processes
        assert {*own.net_connections("inet"), *worker.net_connections("inet")} <= before
        if processes:
            unfinished = client.submit(time.sleep, 600)
            while not any(client.processing().values()):
                assert not unfinished.done()
    assert worker == own or not worker.is_running()


def test_a_worker_that_is_killed_is_a_shortage_of_memory():
    with pytest.raises(MemoryError), connected(None, 1, True) as client:
        client.submit(os._exit, 9).result()
