"""Large writes: how much of a link they fill, and how much memory they take when every host makes them."""
from . import lab
from .bench import Bench

LINK_MBIT = 250
FILE_MIB = 192
MOST_HOSTS = 9


def link_rate(bench: Bench) -> None:
    """a large write's share of a link of 250 Mbit/s, from each kind of host, with three copies and with five"""
    mib = bench.scaled(FILE_MIB)
    for copies in (3, 5) * bench.runs:
        with bench.cluster(size=copies + 1) as cluster:
            cluster.spread(copies)
            coordinator, second, _ = cluster.roles()
            for host in cluster.hosts:
                lab.hosts("rate", host, LINK_MBIT)
            for writer, host in (("the coordinator", coordinator), ("another copy", second), ("a client", copies + 1)):
                mbit = 8 * 2**20 / lab.drive("write", cluster.mount(host) / f"from{host}", mib)
                bench.record(f"{copies} copies, from {writer}", mbit / LINK_MBIT, "of the link", ">= 0.85")
                lab.drive("read", cluster.mount(copies) / f"from{host}", mib)


def nine(bench: Bench) -> None:
    """nine hosts that each write a large file at once, and then read another's"""
    mib = bench.scaled(FILE_MIB)
    for _ in range(bench.runs):
        with bench.cluster(size=MOST_HOSTS) as cluster:
            for work, shift in (("write", 0), ("read", 1)):
                drivers = [lab.start_driver(work, cluster.mount(host) / f"from{(host + shift) % MOST_HOSTS}", mib)
                           for host in cluster.hosts]
                bench.record(f"{work}, all together", MOST_HOSTS * 1e6 / max(map(lab.answer, drivers)), "MiB/s")
