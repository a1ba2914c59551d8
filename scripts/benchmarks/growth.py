"""How the cost of an operation grows with the size of what it works on."""
import time

from . import lab, usage
from .bench import FILES_PER_DIRECTORY, MILLION, Bench


class Costs:
    """Costs at a small size and a large one."""

    def __init__(self, bench: Bench, small: str, large: str) -> None:
        self.bench, self.sizes = bench, (small, large)
        self.operations: dict[str, None] = {}

    def measure(self, operation: str, step: int, *work: lab.Word) -> None:
        self.operations[operation] = None
        self.bench.record(f"{operation}, {self.sizes[step]}", lab.drive(*work), "µs each")

    def compare(self) -> None:
        small, large = self.sizes
        for operation in self.operations:
            self.bench.record_ratio(f"growth of {operation}", f"{operation}, {large}", f"{operation}, {small}", "< 1.5")


def directory(bench: Bench) -> None:
    """cost per operation from 20,000 to 200,000 names in one directory"""
    counts = bench.scaled(20_000), bench.scaled(200_000)
    sample, cold_sample = bench.scaled(10_000), bench.scaled(2000)
    costs = Costs(bench, *(f"{count:,} names" for count in counts))
    for _ in range(bench.runs):
        for step, count in enumerate(counts):
            with bench.cluster() as cluster:
                here, second, third = (cluster.mount(host) / "names" for host in cluster.roles())
                costs.measure("create", step, "create", here, 0, count)
                costs.measure("stat", step, "stat", here, count, sample)
                costs.measure("list", step, "listing", here, count)
                lab.drop_caches()
                costs.measure("cold stat on another host", step, "stat", second, count, cold_sample)
                lab.drop_caches()
                costs.measure("cold list on another host", step, "listing", third, count)
                costs.measure("rm -rf", step, "remove", here, count)
    costs.compare()


def files(bench: Bench) -> None:
    """cost per operation from 100,000 to a million files"""
    totals = MILLION // 10, MILLION
    costs = Costs(bench, *(f"{bench.directories(total) * FILES_PER_DIRECTORY:,} files" for total in totals))
    added, sample = bench.scaled(5), bench.scaled(20)
    for step, total in enumerate(totals):
        shape = bench.directories(total), FILES_PER_DIRECTORY
        with bench.populated(total) as cluster:
            for _ in range(bench.runs):
                writer, reader, _ = cluster.roles()
                new, tree = cluster.mount(writer) / f"new{time.time_ns()}", cluster.mount(reader) / "tree"
                costs.measure("create", step, "populate", new, added, FILES_PER_DIRECTORY)
                costs.measure("rm -rf", step, "remove", new, added * FILES_PER_DIRECTORY)
                # Only a restart empties the node's own caches.
                cluster.stop(reader)
                cluster.start(reader)
                cluster.await_complete(reader)
                lab.drop_caches()
                costs.measure("cold stat on another host", step, "stat_tree", tree, *shape, sample)
                costs.measure("cold list on another host", step, "list_tree", tree, *shape, sample)
    costs.compare()


def bigfile(bench: Bench) -> None:
    """cost per operation from a 1 GiB to a 10 GiB file (needs 40 GiB of disk)"""
    sizes = bench.scaled(1024), bench.scaled(10 * 1024, least=2)
    pages = bench.scaled(4000)
    costs = Costs(bench, *(f"{mib:,} MiB" for mib in sizes))
    bench.require_space(4 * sizes[1] / 1024)
    for _ in range(bench.runs):
        for step, mib in enumerate(sizes):
            with bench.cluster() as cluster:
                here, second, third = (cluster.mount(host) / "big" for host in cluster.roles())
                costs.measure("writing a MiB", step, "write", here, mib)
                for host in lab.HOSTS:
                    cluster.await_complete(host)
                lab.drop_caches()
                reader = cluster.nodes[cluster.roles()[1]].pid
                page_tables = usage.page_tables_mib(reader)
                costs.measure("cold read of a MiB on another host", step, "read", second, mib)
                read = f"after reading {costs.sizes[step]}"
                bench.record(f"page tables added {read}", usage.page_tables_mib(reader) - page_tables, "MiB", "< 2")
                bench.record(f"addresses {read}", usage.addresses_mib(reader), "MiB")
                bench.record(f"descriptors {read}", usage.descriptors(reader))
                lab.drop_caches()
                costs.measure("cold random 4 KiB read on another host", step, "read_pages", third, mib, pages)
                costs.measure("random 4 KiB write", step, "write_pages", here, mib, pages)
    costs.compare()


def churn(bench: Bench) -> None:
    """cost per round over 100,000 rounds of creating and deleting one name"""
    tenth = bench.scaled(10_000)
    costs = Costs(bench, f"first {tenth:,}", f"last {tenth:,} of {10 * tenth:,}")
    for _ in range(bench.runs):
        with bench.cluster() as cluster:
            path = cluster.mount(cluster.roles()[0]) / "churn"
            costs.measure("a round", 0, "churn", path, tenth)
            lab.drive("churn", path, 8 * tenth)
            costs.measure("a round", 1, "churn", path, tenth)
    costs.compare()
