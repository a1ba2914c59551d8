"""What a writer sees when a host is cut off, or the cores are taken."""
import os
import sys

from . import lab
from .bench import Bench

# Who writes and who is cut off, as places in Cluster.roles, and the longest stall allowed.
CUTS = (
    ("the coordinator cut off", 1, 0, "<= 2"),
    ("another node cut off, writer on the coordinator", 0, 2, "<= 0.3"),
    ("another node cut off, writer on the third", 1, 2, "<= 0.3"),
)
CUT_SECONDS = 6
SPINNERS_PER_CORE = 2


def stall(bench: Bench) -> None:
    """a synced writer's longest wait when the coordinator, or another node, is cut off"""
    for _ in range(bench.runs):
        for name, writer_role, cut_role, target in CUTS:
            with bench.cluster() as cluster:
                roles = cluster.roles()
                writer, cut = roles[writer_role], roles[cut_role]
                words = lab.run(*lab.inside(), sys.executable, lab.SCRIPTS / "lab/stall", cluster.mount(writer),
                                bench.scaled(CUT_SECONDS, least=3), lab.SCRIPTS / "lab/hosts", "cut", cut, timeout=120).split()
                if cluster.is_up(cut, seen_from=writer):
                    raise lab.Failure(f"h{cut} still answers, so it was not cut off")
                seen = dict(zip(words[::2], map(float, words[1::2])))
                bench.record(name, seen["stall_s"], "s", target)
                bench.record("errors and lost records", seen["errors"] + seen["lost"], "", "<= 0", "sum")


def saturate(bench: Bench) -> None:
    """ten minutes of every core saturated, while each host writes and the next checks"""
    seconds = bench.scaled(600)
    for _ in range(bench.runs):
        with bench.cluster() as cluster:
            spinners = [lab.start(*lab.inside(), "sh", "-c", "while :; do :; done")
                        for _ in range(SPINNERS_PER_CORE * len(os.sched_getaffinity(0)))]
            drivers = [lab.start_driver("checked", cluster.mount(host) / f"from{host}",
                                        cluster.mount(host % len(lab.HOSTS) + 1) / f"from{host}", seconds)
                       for host in lab.HOSTS]
            errors = 0
            for driver in drivers:
                try:
                    bench.record("longest write and check", lab.answer(driver, seconds + 120), "s", summary="max")
                except lab.Failure as failure:
                    print(failure, file=sys.stderr)
                    errors += 1
            for spinner in spinners:
                spinner.kill()
                spinner.communicate()
            bench.record(f"hosts that met an error in {seconds} s", errors, "", "<= 0", "sum")
