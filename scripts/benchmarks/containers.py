"""What containers cost by their number."""
import statistics
import time

from . import lab, usage
from .bench import Bench

CONTAINERS = 500
SETTLE_SECONDS, WINDOW_SECONDS = 35, 15


def containers(bench: Bench) -> None:
    """making 500 containers, and what they cost a node while idle"""
    count = bench.scaled(CONTAINERS)
    with bench.cluster() as cluster:
        seconds = []
        for number in range(count):
            start = time.monotonic()
            cluster.command(1, "container", "create", f"/c{number}", "--votes", "h1=1,h2=1,h3=1")
            seconds.append(time.monotonic() - start)
            lab.drive("touch", cluster.mount(1 + number % 3) / f"c{number}/file")
        bench.record("making one", statistics.median(seconds), "s", "< 0.3")
        time.sleep(bench.scaled(SETTLE_SECONDS, least=10))
        pids = [node.pid for node in cluster.nodes.values()]
        before = list(map(usage.cpu_seconds, pids))
        time.sleep(WINDOW_SECONDS)
        busiest = max(usage.cpu_seconds(pid) - cpu for pid, cpu in zip(pids, before))
        bench.record(f"CPU with {count}", 100 * busiest / WINDOW_SECONDS, "% of a core", "< 5")
        bench.record(f"memory with {count}", max(map(usage.memory_mib, pids)), "MiB", "< 300")
        bench.record(f"descriptors with {count}", max(map(usage.descriptors, pids)))
