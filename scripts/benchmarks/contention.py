"""Speed when hosts share a directory, and when their links are slow."""
import contextlib

from . import lab
from .bench import Bench

NAMES_PER_HOST = 5000
# Numbered names let each host lock a range of its own. Hashed ones interleave, so each needs its own lock.
NAMINGS = {"numbered names": "create_numbered", "hashed names": "create"}


def names(bench: Bench) -> None:
    """two hosts creating names in one directory, against separate directories"""
    count = bench.scaled(NAMES_PER_HOST)
    for _ in range(bench.runs):
        for naming, work in NAMINGS.items():
            with bench.cluster() as cluster:
                coordinator, second, third = cluster.roles()
                for where, directories in (("separate directories", "ab"), ("one directory", "cc")):
                    drivers = [lab.start_driver(work, cluster.mount(host) / directory, i * count, count)
                               for i, (host, directory) in enumerate(zip((coordinator, second), directories))]
                    slower = max(map(lab.answer, drivers))
                    bench.record(f"{where}, {naming}", 2 * 1e6 / slower, "creates/s")
                lab.drive("listing", cluster.mount(third) / "c", 2 * count)
    for naming in NAMINGS:
        bench.record_ratio(f"one over separate, {naming}", f"one directory, {naming}", f"separate directories, {naming}", ">= 0.5")


def delay(bench: Bench) -> None:
    """untar with --delay added to each host's link in each direction, against none"""
    archive, source = bench.scratch / "tree.tar", lab.run("go", "env", "GOROOT").strip() + "/src"
    lab.run("tar", "-C", source, "-cf", archive, *(["go", "net", "runtime"] if bench.options.scale >= 1 else ["net/url", "os"]))
    files = sum(not name.endswith("/") for name in lab.run("tar", "-tf", archive).splitlines())
    milliseconds, writers = bench.options.delay, ("on the coordinator", "on another host")
    slow = f"{milliseconds:g} ms"
    for _ in range(bench.runs):
        for links in ("no delay", slow):
            with bench.cluster() as cluster, lab.delayed(milliseconds) if links == slow else contextlib.nullcontext():
                probe = lab.start_driver("round_trip", "10.77.0.2", 7420, namespace="h1")
                bench.record(f"round trip, {links}", lab.answer(probe), "ms")
                for role, writer in enumerate(writers):
                    cost = lab.drive("untar", cluster.mount(cluster.roles()[role]) / f"tree{role}", archive, files)
                    bench.record(f"untar {writer}, {links}", 1e6 / cost, "files/s")
    for writer in writers:
        bench.record_ratio(f"speed kept {writer}, {slow}", f"untar {writer}, {slow}", f"untar {writer}, no delay", ">= 0.5")
