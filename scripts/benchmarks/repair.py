"""How soon a node that was away, or lost everything, is complete again."""
import time
from collections.abc import Callable

from . import lab
from .bench import FILES_PER_DIRECTORY, MILLION, Bench
from .cluster import Cluster

CHANGES = 100
AWAY_SECONDS = 3  # longer than the coordinator keeps batches, so that the node needs repair


def catchup(bench: Bench) -> None:
    """a node that missed 100 changes among a million files"""
    with bench.populated(MILLION) as cluster:
        for _ in range(bench.runs):
            writer, _, away = cluster.roles()
            changes = bench.directories(MILLION), FILES_PER_DIRECTORY, CHANGES, time.time_ns()
            cluster.kill(away)
            lab.drive("change", cluster.mount(writer) / "tree", *changes)
            version = cluster.version(writer)
            time.sleep(AWAY_SECONDS)
            start = time.monotonic()
            cluster.start(away)
            cluster.await_complete(away, version)
            bench.record("from starting to complete", time.monotonic() - start, "s", "<= 3")
            lab.drive("check_changes", cluster.mount(away) / "tree", *changes)


def restart(bench: Bench) -> None:
    """a restart among a million files, after SIGTERM and after SIGKILL"""
    with bench.populated(MILLION) as cluster:
        for _ in range(bench.runs):
            for signal, end in (("SIGTERM", cluster.stop), ("SIGKILL", cluster.kill)):
                for role, who in ((2, "another node"), (0, "the coordinator")):
                    host = cluster.roles()[role]
                    start = time.monotonic()
                    end(host)
                    cluster.start(host)
                    served = lab.drive("await_file", cluster.mount(host) / "ready1", timeout=120)
                    bench.record(f"{who}, from {signal} to serving a read", served - start, "s", "< 3")
                    cluster.await_complete(host)


def _refill(cluster: Cluster, host: int, flags: list[str]) -> float:
    start = time.monotonic()
    cluster.start(host, *flags)
    cluster.await_complete(host)
    return time.monotonic() - start


def _foreground_during(cluster: Cluster, host: int, event: Callable[[], object]) -> float:
    driver = lab.start_driver("foreground", cluster.mount(host) / "foreground")
    driver.stdout.readline()
    event()
    return lab.answer(driver)


def refill(bench: Bench) -> None:
    """refilling an empty node with 2 GiB: its rate, and synced small writes meanwhile"""
    mib = bench.scaled(2048)
    bench.require_space(4 * mib / 1024)
    for _ in range(bench.runs):
        with bench.cluster() as cluster:
            writer, _, lost = cluster.roles()
            bench.record("sequential write", 1e6 / lab.drive("write", cluster.mount(writer) / "big", mib), "MiB/s")
            flags = cluster.wipe(lost)
            bench.record("refill", mib / _refill(cluster, lost, flags), "MiB/s")
            alone = _foreground_during(cluster, writer, lambda: time.sleep(bench.scaled(5)))
            bench.record("foreground alone", alone, "files/s")
            flags = cluster.wipe(lost)
            during = _foreground_during(cluster, writer, lambda: _refill(cluster, lost, flags))
            bench.record("foreground during a refill", during, "files/s")
            lab.drive("read", cluster.mount(lost) / "big", mib)
    bench.record_ratio("refill over sequential write", "refill", "sequential write", ">= 0.5")
    bench.record_ratio("foreground speed kept", "foreground during a refill", "foreground alone", ">= 0.5")


def refill_million(bench: Bench) -> None:
    """refilling an empty node with a million files: its time and memory"""
    with bench.populated(MILLION) as cluster:
        whole = cluster.data / "whole"
        for _ in range(bench.runs):
            lost = cluster.roles()[2]
            whole.unlink()
            bench.record("from starting to complete", _refill(cluster, lost, cluster.wipe(lost)), "s")
            whole.touch()
