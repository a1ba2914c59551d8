"""What a node uses when nobody uses it."""
import time

from . import lab, usage
from .bench import FILES_PER_DIRECTORY, MILLION, Bench
from .cluster import Cluster

SETTLE_SECONDS = 35  # a store sweeps once, 30 s after a restart
WINDOW_SECONDS = 15


def _watch(bench: Bench, cluster: Cluster, state: str) -> None:
    """Each run is one window, and counts the worst of the three nodes."""
    pids = [node.pid for node in cluster.nodes.values()]
    window = bench.scaled(WINDOW_SECONDS)
    time.sleep(bench.scaled(SETTLE_SECONDS))
    for _ in range(bench.runs):
        # A write to a page that is already dirty would not be counted.
        lab.run("sync", "--file-system", cluster.data)
        before = [(pid, usage.cpu_seconds(pid), usage.bytes_written(pid)) for pid in pids]
        time.sleep(window)
        cluster.check_alive()
        busiest = max(usage.cpu_seconds(pid) - cpu for pid, cpu, _ in before)
        written = max(usage.bytes_written(pid) - written for pid, _, written in before)
        bench.record(f"CPU, {state}", 100 * busiest / window, "% of a core", "< 1")
        bench.record(f"written to disk in {window} s, {state}", written, "bytes", "<= 0", "max")
        bench.record(f"memory, {state}", max(map(usage.memory_mib, pids)), "MiB", "< 80")


def idle(bench: Bench) -> None:
    """idle memory, CPU and disk writes, when new and after work"""
    mib, names = bench.scaled(512), bench.scaled(20_000)
    with bench.cluster() as cluster:
        _watch(bench, cluster, "new")
        here, other, _ = map(cluster.mount, cluster.roles())
        lab.drive("write", here / "big", mib)
        lab.drive("create", here / "names", 0, names)
        lab.drive("read", other / "big", mib)
        lab.drive("stat", other / "names", names, names)
        _watch(bench, cluster, "after work")


def idle_million(bench: Bench) -> None:
    """the same with a million files, after listing some"""
    with bench.populated(MILLION) as cluster:
        tree = cluster.mount(cluster.roles()[0]) / "tree"
        lab.drive("list_tree", tree, bench.directories(MILLION), FILES_PER_DIRECTORY, 50)
        _watch(bench, cluster, "after listing")
