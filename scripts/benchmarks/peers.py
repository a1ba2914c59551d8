"""scripts/lab/workload on votefs and its peers, and the table of ratios."""
import sys

from . import lab
from .bench import Bench
from .results import Sample, number, print_table, summarize, verdict

PEERS = {"gluster": "GlusterFS", "moosefs": "MooseFS"}
FILESYSTEMS = (*PEERS, "votefs", "votefs-remote")
REMOTE_SHARE = 0.7  # of the target, for a writer that is not on the coordinator's host
FRESH, TURNS = "handoff_fresh", 200

# Each row's group in the workload, and the ratio to reach over the better peer.
ROWS = {
    "seq_write_fsync": ("seq", 1.5),
    "seq_read_cold_other": ("seq", 1.3),
    "rand_read_4k_cold_other": ("seq", 1.5),
    "rand_write_4k": ("seq", 3),
    "fsync_append_4k": ("fsync", 1.2),
    "tree_untar": ("tree", 5),
    "tree_ls_cold_other": ("tree", 1.5),
    "tree_read_cold_other": ("tree", 2),
    "tree_read_warm_other": ("tree", 1.5),
    "tree_git_commit": ("tree", 3),
    "tree_git_status": ("tree", 2),
    "tree_rm": ("tree", 1.2),
    "sqlite_commits": ("sqlite", 1.5),
    "handoff": ("handoff", 1.2),
    FRESH: ("handoff", TURNS),
}
GROUPS = {name: group for row, (group, _) in ROWS.items() for name in (row, group)}


def workload(bench: Bench) -> None:
    """everyday work on GlusterFS, MooseFS and votefs: the table of ratios"""
    for _ in range(bench.runs):
        for filesystem in bench.options.filesystems:
            if filesystem in PEERS:
                with lab.three_hosts(bench.scratch) as directory:
                    log = directory / "cluster.log"
                    lab.finish(lab.start(*lab.inside(), lab.SCRIPTS / "lab/cluster", filesystem, directory, log=log), 300)
                    _run(bench, filesystem, directory / "m1", directory / "m2")
                continue
            with bench.cluster() as cluster:
                coordinator, second, third = cluster.roles()
                writer = coordinator if filesystem == "votefs" else third
                _run(bench, filesystem, cluster.mount(writer), cluster.mount(second))
                moved = cluster.roles()[0] != coordinator
                bench.record(f"runs of {filesystem} in which the coordinator moved", int(moved), summary="sum")


def _run(bench: Bench, filesystem: str, here: lab.Word, other: lab.Word) -> None:
    groups = {GROUPS[name] for name in bench.options.rows}
    output = lab.run(*lab.inside(), sys.executable, lab.SCRIPTS / "lab/workload", here, other, *groups, timeout=900)
    for row, value, unit in map(str.split, output.splitlines()):
        bench.record(f"{filesystem} {row}", float(value), unit.replace("_", " "), summary="min" if row == FRESH else "median")


def print_ratios(figures: dict[str, list[Sample]]) -> bool:
    """Takes the workload's rows out of the figures, prints them, and returns whether no target is missed."""
    table, all_met = [], True
    for row, (_, target) in ROWS.items():
        found = {name: figures.pop(f"{name} {row}") for name in FILESYSTEMS if f"{name} {row}" in figures}
        if not found:
            continue
        values = {name: summarize(samples) for name, samples in found.items()}
        better = max(values.get(peer, 0) for peer in PEERS)
        cells = [f"`{row}`", next(iter(found.values()))[0].unit, *(number(values[p]) if p in values else "" for p in PEERS)]
        for name, share in (("votefs", 1), ("votefs-remote", REMOTE_SHARE)):
            if name not in values:
                cells += [""] * 4
            elif row != FRESH and not better:
                cells += [number(values[name]), "", f"{target * share:g}", "no peer"]
            else:
                ratio = "" if row == FRESH else f"{values[name] / better:.2f}"
                met = values[name] == TURNS if row == FRESH else values[name] >= better * target * share
                cells += [number(values[name]), ratio, "all" if row == FRESH else f"{target * share:g}", verdict(met)]
                all_met = all_met and met
        table.append(cells)
    if table:
        judged = ["ratio", "target", "result"]
        print_table(["row", "unit", *PEERS.values(), "votefs", *judged, "remote", *judged], table)
        print("Medians, but the worst run of `handoff_fresh`. Ratios are over the better of the peers shown. In `remote`",
              f"neither host is the coordinator's, and the target is {REMOTE_SHARE:.0%} of the other.\n")
    return all_met
