"""What a writer sees when a host is cut off or restarted, or the cores are taken."""
import os
import sys
from pathlib import Path

from . import lab
from .bench import Bench

# Who writes and who is cut off, as places in Cluster.roles, and the longest stall allowed.
CUTS = (
    ("the coordinator cut off", 1, 0, "<= 2"),
    ("another node cut off, writer on the coordinator", 0, 2, "<= 0.3"),
    ("another node cut off, writer on the third", 1, 2, "<= 0.3"),
)
# Who writes and who is restarted.
RESTARTS = (
    ("the writer's node restarted", 1, 1),
    ("the writer's node restarted, as the coordinator", 0, 0),
    ("the coordinator restarted, writer on another node", 1, 0),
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
                _write_through(bench, name, target, cluster.mount(writer), lab.SCRIPTS / "lab/hosts", "cut", cut)
                if cluster.is_up(cut, seen_from=writer):
                    raise lab.Failure(f"h{cut} still answers, so it was not cut off")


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


def reload(bench: Bench) -> None:
    """a synced writer's longest wait when `votefs restart` replaces its own node, or another"""
    for _ in range(bench.runs):
        with bench.cluster() as cluster:
            for name, writer_role, restarted_role in RESTARTS:
                roles = cluster.roles()
                data = cluster.data / f"h{roles[restarted_role]}"
                restarts = cluster.restarts(roles[restarted_role])
                _write_through(bench, name, "<= 1", cluster.mount(roles[writer_role]), cluster.binary, "restart", "--data", data)
                if cluster.restarts(roles[restarted_role]) != restarts + 1:
                    raise lab.Failure(f"the node in {data} did not restart")
                cluster.await_complete(roles[restarted_role])


def _write_through(bench: Bench, name: str, target: str, mount: Path, *fault: lab.Word) -> None:
    output = lab.run(*lab.inside(), sys.executable, lab.SCRIPTS / "lab/stall", mount, bench.scaled(CUT_SECONDS, least=3), *fault,
                     timeout=120)
    words = output.splitlines()[-1].split()
    seen = dict(zip(words[::2], map(float, words[1::2])))
    bench.record(name, seen["stall_s"], "s", target)
    bench.record("errors and lost records", seen["errors"] + seen["lost"], "", "<= 0", "sum")
