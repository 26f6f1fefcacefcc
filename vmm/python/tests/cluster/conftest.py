"""A real Ray cluster of two nodes. Run these tests under ci/loopback, as ci/python does."""

import os
import socket

import pytest
import ray
from ray.cluster_utils import Cluster

NODE = {"num_cpus": 2, "memory": 8 << 30, "object_store_memory": 200 << 20}


def pytest_collection_modifyitems(items):
    # Ray warns of its own future, and leaves files open.
    for item in items:
        if "cluster" in item.path.parts[-2:]:
            item.add_marker(pytest.mark.filterwarnings("ignore"))


@pytest.fixture(scope="session", autouse=True)
def cluster(tmp_path_factory):
    interfaces = [name for _, name in socket.if_nameindex()]
    assert interfaces == ["lo"], (
        "Ray listens on every address; run this under ci/loopback"
    )
    os.environ.update(RAY_USAGE_STATS_ENABLED="0", RAY_AUTH_MODE="token")
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["RAY_AUTH_TOKEN"] = os.urandom(16).hex()
    ray._raylet.Config.initialize("")
    made = Cluster()
    try:
        add_node(made, "head", include_dashboard=False)
        add_node(made, "second")
        ray.init(address=made.address)
        yield made
    finally:
        ray.shutdown()
        made.shutdown()


def add_node(cluster, name, **more):
    """A task that is given `env=["NODE"]` can tell where it runs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NODE", name)
        return cluster.add_node(**NODE, labels={"name": name}, **more)


@pytest.fixture
def end_second_node(cluster):
    """Kills that node's processes. Another takes its place after the test."""
    [node] = cluster.worker_nodes
    yield lambda: cluster.remove_node(node, allow_graceful=False)
    if not cluster.worker_nodes:
        add_node(cluster, "second")
