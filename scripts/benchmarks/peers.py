"""scripts/lab/workload and scripts/lab/sharing on votefs and its peers, and the tables of ratios."""
import contextlib
import dataclasses
import sys
from collections.abc import Iterator
from pathlib import Path

from . import lab
from .bench import Bench
from .results import Sample, number, print_table, summarize, verdict

PEERS = {"gluster": "GlusterFS", "moosefs": "MooseFS", "ceph": "CephFS"}
# It shows what MooseFS gains by not syncing, and has no part in the ratios.
SYNCED = {"moosefs-sync": "MooseFS, syncing"}
FILESYSTEMS = (*PEERS, *SYNCED, "votefs", "votefs-remote")
REMOTE_SHARE = 0.7  # of the target, for a writer that is not on the coordinator's host
FRESH, TURNS = "handoff_fresh", 200


@dataclasses.dataclass(frozen=True)
class Comparison:
    script: str
    mounts: int
    rows: dict[str, tuple[str, float]]  # each row's group in the script, and the ratio to reach over the best peer
    filesystems: tuple[str, ...] = (*PEERS, "votefs")
    delay_ms: float = 0  # on each link, each way
    mbit: int = 0


WORKLOAD_ROWS: dict[str, tuple[str, float]] = {
    **dict.fromkeys(("seq_write_fsync", "seq_read_cold_other", "rand_read_4k_cold_other", "rand_write_4k"), ("seq", 1)),
    "fsync_append_4k": ("fsync", 1),
    "tree_untar": ("tree", 3.5),
    **dict.fromkeys(("tree_ls_cold_other", "tree_read_cold_other", "tree_read_warm_other"), ("tree", 1)),
    "tree_git_commit": ("tree", 3),
    **dict.fromkeys(("tree_git_status", "tree_rm"), ("tree", 1)),
    "sqlite_commits": ("sqlite", 1),
    "handoff": ("handoff", 1),
    FRESH: ("handoff", TURNS),
}
SHARING_ROWS: dict[str, tuple[str, float]] = {
    "chmod_tree_read_elsewhere": ("tree", 1),
    "rm_tree_read_elsewhere": ("tree", 1),
    "maildir_three_hosts": ("maildir", 1),
    "one_log_three_hosts": ("log", 1),
    "locked_counter": ("counter", 1),
    "sqlite_three_hosts": ("sqlite", 1),
    "parts_of_one_file": ("parts", 1),
    "job_queue": ("queue", 1),
    "rsync_over_tree_read_elsewhere": ("deploy", 1),
    "web_sessions": ("sessions", 1),
    "git_push_three_hosts": ("git", 1),
}
COMPARISONS = {
    "workload": Comparison("workload", 2, WORKLOAD_ROWS, FILESYSTEMS),
    "sharing": Comparison("sharing", 3, SHARING_ROWS, (*PEERS, *SYNCED, "votefs")),
    "sharing-delayed": Comparison("sharing", 3, SHARING_ROWS, delay_ms=0.5),
    "links": Comparison("sharing", 3, dict.fromkeys(("write_from_h1", "write_from_h2"), ("links", 0.95)), mbit=250),
}
GROUPS = {name: group for each in COMPARISONS.values() for row, (group, _) in each.rows.items() for name in (row, group)}


def workload(bench: Bench) -> None:
    """one host at work, on votefs and its peers"""
    _compare(bench)


def sharing(bench: Bench) -> None:
    """three hosts at work on the same files, on votefs and its peers"""
    _compare(bench)


def sharing_delayed(bench: Bench) -> None:
    """the same, with 1 ms added each way between any two hosts"""
    _compare(bench)


def links(bench: Bench) -> None:
    """large writes over links of 250 Mbit/s, on votefs and its peers"""
    _compare(bench)


@contextlib.contextmanager
def _mounted(bench: Bench, filesystem: str) -> Iterator[list[Path]]:
    """Yields three hosts' mounts. The first is beside the coordinator or the master, but for votefs-remote."""
    if not filesystem.startswith("votefs"):
        with lab.network(bench.scratch) as directory:
            lab.finish(lab.start(*lab.inside(), lab.SCRIPTS / "lab/cluster", filesystem, directory, log=directory / "cluster.log"), 300)
            yield [directory / f"m{host}" for host in lab.HOSTS]
        return
    with bench.cluster() as cluster:
        roles = cluster.roles()
        yield [cluster.mount(host) for host in (roles if filesystem == "votefs" else reversed(roles))]
        moved = cluster.roles()[0] != roles[0]
        bench.record(f"runs of {filesystem} in which the coordinator moved", int(moved), summary="sum")


def _compare(bench: Bench) -> None:
    comparison, asked = COMPARISONS[bench.part], {GROUPS[name] for name in bench.options.rows}
    groups = dict.fromkeys(group for group, _ in comparison.rows.values() if group in asked or not asked)
    filesystems = [name for name in bench.options.filesystems if name in comparison.filesystems and groups]
    for filesystem in filesystems * bench.runs:
        with _mounted(bench, filesystem) as mounts, lab.delayed(comparison.delay_ms) if comparison.delay_ms else contextlib.nullcontext():
            for host in lab.HOSTS if comparison.mbit else ():
                lab.hosts("rate", host, comparison.mbit)
            script = lab.SCRIPTS / "lab" / comparison.script
            output = lab.run(*lab.inside(), sys.executable, script, *mounts[:comparison.mounts], *groups, timeout=900)
        for row, value, unit in map(str.split, output.splitlines()):
            bench.record(f"{filesystem} {row}", float(value), unit.replace("_", " "), summary="min" if row == FRESH else "median")


def print_ratios(comparison: Comparison, figures: dict[str, list[Sample]]) -> bool:
    """Takes a comparison's rows out of the figures, prints them, and returns whether no target is missed."""
    table, all_met = [], True
    others = {name: title for name, title in (PEERS | SYNCED).items() if name in comparison.filesystems}
    ours = {name: share for name, share in (("votefs", 1), ("votefs-remote", REMOTE_SHARE)) if name in comparison.filesystems}
    for row, (_, target) in comparison.rows.items():
        found = {name: figures.pop(f"{name} {row}") for name in FILESYSTEMS if f"{name} {row}" in figures}
        if not found:
            continue
        values = {name: summarize(samples) for name, samples in found.items()}
        best = max(values.get(peer, 0) for peer in PEERS)
        cells = [f"`{row}`", next(iter(found.values()))[0].unit, *(number(values[p]) if p in values else "" for p in others)]
        for name, share in ours.items():
            if name not in values:
                cells += [""] * 4
            elif row != FRESH and not best:
                cells += [number(values[name]), "", f"{target * share:g}", "no peer"]
            else:
                ratio = "" if row == FRESH else f"{values[name] / best:.2f}"
                met = values[name] == TURNS if row == FRESH else values[name] >= best * target * share
                cells += [number(values[name]), ratio, "all" if row == FRESH else f"{target * share:g}", verdict(met)]
                all_met = all_met and met
        table.append(cells)
    if table:
        print_table(["row", "unit", *others.values(), *(word for name in ours for word in (name, "ratio", "target", "result"))], table)
        print("Medians, but the worst run of `handoff_fresh`. Ratios are over the best of the peers shown, with default settings.",
              f"0 is a wrong result. For `votefs-remote` neither host is the coordinator's, and the target is {REMOTE_SHARE:.0%}.\n")
    return all_met
