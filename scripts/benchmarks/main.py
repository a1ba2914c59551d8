"""Measures votefs on three hosts in network namespaces, and prints each figure beside its target, in Markdown.

Needs root. Builds votefs, unless $VOTEFS names a binary. Progress goes to standard error. The exit status is 1 if a
target is missed, and 2 if something could not be measured.
"""
import argparse
import signal
import sys
import time
from collections.abc import Callable, Collection
from pathlib import Path

from . import bulk, containers, contention, faults, growth, idle, lab, machine, peers, repair, snapshots
from .bench import Bench
from .results import Results, print_figures

MILLION_PARTS = (growth.files, repair.catchup, repair.restart, idle.idle_million, snapshots.snapshot_million, repair.refill_million)
ALL_PARTS = (peers.workload, peers.sharing, peers.sharing_delayed, peers.links, bulk.link_rate, bulk.nine, contention.names,
             contention.delay, faults.stall, faults.reload, idle.idle, repair.refill, growth.churn, growth.directory, growth.bigfile,
             snapshots.snapshot_workload, snapshots.copy, containers.containers, *MILLION_PARTS, faults.saturate)
PARTS = {part.__name__.replace("_", "-"): part for part in ALL_PARTS}
SETS = {"all": ALL_PARTS, "million": MILLION_PARTS}
RUN_ONCE = (faults.saturate, repair.refill_million, containers.containers)
FAILED = "failures to measure"


def _some_of(choices: Collection[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        if unknown := [word for word in text.split(",") if word not in choices]:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is none of {', '.join(choices)}")
        return text.split(",")
    return parse


def _options() -> argparse.Namespace:
    listing = "".join(f"  {name:19}{part.__doc__}\n" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        prog="scripts/bench", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog=f"parts:\n{listing}  {'million':19}those that share the million files\n  {'all':19}every part\n\n"
               "Every part also reports the peak memory of its nodes: anonymous memory and page tables.")
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help="what to measure (default: workload)")
    add("--runs", type=int, help="runs of each part (default: 3, but 1 of saturate, refill-million and containers)")
    add("--filesystems", type=_some_of(peers.FILESYSTEMS), default=peers.FILESYSTEMS, metavar="A,B",
        help=f"for the parts with peers: some of {','.join(peers.FILESYSTEMS)}")
    add("--rows", type=_some_of(peers.GROUPS), default=[], metavar="A,B",
        help="for the parts with peers: rows, or their groups; a row runs with its group")
    add("--results", type=Path, metavar="FILE",
        help="append each sample to FILE; the tables take what is not measured now from the last run there that did")
    add("--print", action="store_true", help="measure nothing, and print the tables of --results")
    add("--scale", type=float, default=1.0, help="shrink sizes and times by this factor, for a smoke test")
    add("--delay", type=float, default=2.0, metavar="MS", help="for delay; a round trip grows by four times this (default: 2)")
    add("--dir", type=Path, default=Path("/var/tmp"), help="where the clusters' data goes (default: /var/tmp)")
    add("--keep", type=lambda text: Path(text).resolve(), metavar="DIR",
        help="keep the million files' cluster in DIR, for later invocations too")
    options = parser.parse_intermixed_args()
    if unknown := [name for name in options.parts if name not in PARTS | SETS]:
        parser.error(f"no part is called {unknown[0]}; --help lists them")
    if options.runs is not None and options.runs < 1 or not 0 < options.scale <= 1 or not options.delay >= 0:
        parser.error("--runs must be at least 1, --scale above 0 and at most 1, and --delay at least 0")
    if options.print and not (options.results and options.results.is_file()):
        parser.error("--print needs --results and a file that an earlier run wrote")
    asked = options.parts or ["all" if options.print else "workload"]
    options.parts = [name for name, part in PARTS.items() if any(word == name or part in SETS.get(word, ()) for word in asked)]
    return options


def _measure(options: argparse.Namespace, results: Results) -> None:
    machine.check(options)
    with lab.scratch_directory(options.dir) as scratch:
        binary = machine.votefs_binary(scratch)
        setting = machine.describe(options, binary)
        for name in options.parts:
            runs = options.runs or (1 if PARTS[name] in RUN_ONCE else 3)
            bench, start, failures = Bench(options, scratch, binary, results, setting, name, runs), time.monotonic(), 1
            try:
                PARTS[name](bench)
                failures = 0
            except lab.Failure as failure:
                print(f"{name} failed: {failure}", file=sys.stderr)
            finally:
                bench.record(FAILED, failures, target="<= 0")
            print(f"{name} took {time.monotonic() - start:.0f} s", file=sys.stderr)


def _report(parts: list[str], results: Results) -> int:
    figures, failed, met = [], False, True
    settings: dict[str, dict[str, None]] = {}
    for part in parts:
        latest = results.latest(part)
        if part not in peers.COMPARISONS:  # only those are measured piecemeal
            last = next((s.setting for s in reversed(results.samples) if s.part == part), None)
            latest = {name: samples for name, samples in latest.items() if samples[0].setting == last}
        for samples in latest.values():
            settings.setdefault(samples[0].setting, {})[part] = None
        if part in peers.COMPARISONS:
            met = peers.print_ratios(peers.COMPARISONS[part], latest) and met
        if FAILED in latest and not latest[FAILED][0].value:
            del latest[FAILED]
        failed = failed or FAILED in latest
        figures += latest.values()
    met = print_figures(figures) and met
    for setting, names in sorted(settings.items()):
        print(f"- {setting} Parts: {', '.join(names)}.")
    return 2 if failed else 0 if met else 1


def main() -> int:
    options = _options()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        results = Results(options.results)
        try:
            if not options.print:
                _measure(options, results)
        except KeyboardInterrupt:
            print("interrupted; this is what was measured so far", file=sys.stderr)
            _report(options.parts, results)
            return 130
    except (lab.Failure, OSError) as failure:
        print(f"scripts/bench: {failure}", file=sys.stderr)
        return 2
    return _report(options.parts, results)
