"""What snapshots and shared bytes cost."""
import sys
import time

from . import lab
from .bench import FILES_PER_DIRECTORY, MILLION, Bench
from .cluster import Cluster

SNAPSHOTS = CHANGES = 100


def _timed(cluster: Cluster, host: int, *words: lab.Word) -> tuple[float, str]:
    start = time.monotonic()
    output = cluster.command(host, *words)
    return time.monotonic() - start, output


def snapshot_million(bench: Bench) -> None:
    """taking a snapshot while every host writes, and listing 100 changes, among a million files"""
    shape = bench.directories(MILLION), FILES_PER_DIRECTORY
    with bench.populated(MILLION) as cluster:
        for _ in range(bench.runs):
            _, writer, asker = cluster.roles()
            name = str(time.time_ns())
            busy = [lab.start_driver("checked", path, path, 3) for path in (cluster.mount(host) / f"busy{host}" for host in lab.HOSTS)]
            time.sleep(1)
            bench.record("create", _timed(cluster, asker, "snapshot", "create", "/", name)[0], "s", "< 1")
            bench.record("longest turn of a writer", max(map(lab.answer, busy)), "s")
            lab.drive("change", cluster.mount(writer) / "tree", *shape, CHANGES, name)
            seconds, changes = _timed(cluster, asker, "snapshot", "diff", "/tree", name)
            if len(changes.splitlines()) != CHANGES:
                raise lab.Failure(f"diff lists {len(changes.splitlines())} changes, not the {CHANGES} made")
            bench.record("diff", seconds, "s", "< 1")
            cluster.command(asker, "snapshot", "remove", "/", name)


def snapshot_workload(bench: Bench) -> None:
    """one host at work, with 100 snapshots and one more every 2 s, against none"""
    rows: dict[str, None] = {}
    for count in (0, SNAPSHOTS) * bench.runs:
        with bench.cluster() as cluster:
            first, second, third = cluster.roles()
            for number in range(count):
                (cluster.mount(first) / "changing").write_text(str(number))
                cluster.command(third, "snapshot", "create", "/")
            work = lab.start(*lab.inside(), sys.executable, lab.SCRIPTS / "lab/workload", cluster.mount(first), cluster.mount(second))
            # Or the work would replace nothing that a snapshot shows.
            while count and work.poll() is None:
                time.sleep(2)
                cluster.command(third, "snapshot", "create", "/")
            for row, value, unit in map(str.split, lab.finish(work, 900).splitlines()):
                rows[row] = None
                bench.record(f"{row}, {count} snapshots", float(value), unit.replace("_", " "))
    for row in rows:
        bench.record_ratio(f"speed kept, {row}", f"{row}, {SNAPSHOTS} snapshots", f"{row}, 0 snapshots", ">= 0.8")


def copy(bench: Bench) -> None:
    """cp of a 10 GiB file (needs 40 GiB of disk)"""
    mib = bench.scaled(10 * 1024)
    bench.require_space(4 * mib / 1024)
    with bench.cluster() as cluster:
        here, second, _ = cluster.roles()
        original = cluster.mount(here) / "big"
        lab.drive("write", original, mib)

        def stored_mib() -> float:
            for host in lab.HOSTS:
                cluster.await_complete(host)
            return int(lab.run("du", "-sk", cluster.data / f"h{here}").split()[0]) / 1024

        for run in range(bench.runs):
            before = stored_mib()
            bench.record("cp and fsync", lab.drive("copy", original, f"{original}{run}") / 1e6, "s", "< 2")
            bench.record("space added to a store", 100 * (stored_mib() - before) / mib, "%", "< 1")
        lab.drive("read", cluster.mount(second) / "big0", mib)
