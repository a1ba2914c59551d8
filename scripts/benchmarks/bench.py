"""What every part is given: the options, clusters to measure, and somewhere to put the figures."""
import argparse
import contextlib
import dataclasses
import shutil
from collections.abc import Iterator
from pathlib import Path

from . import lab, usage
from .cluster import Cluster
from .results import Results, Sample, summarize

FILES_PER_DIRECTORY = 1000
MILLION = 1_000_000


@dataclasses.dataclass
class Bench:
    options: argparse.Namespace
    scratch: Path
    binary: Path
    results: Results
    setting: str
    part: str
    runs: int

    def scaled(self, size: int, least: int = 1) -> int:
        return max(least, round(size * self.options.scale))

    def record(self, name: str, value: float, unit: str = "", target: str = "", summary: str = "median") -> None:
        self.results.add(Sample(self.setting, self.part, name, value, unit, target, summary))

    def record_ratio(self, name: str, numerator: str, denominator: str, target: str = "") -> None:
        """Records the ratio of two figures' medians."""
        figures = self.results.latest(self.part)
        self.record(name, summarize(figures[numerator]) / summarize(figures[denominator]), "times", target)

    def require_space(self, gib: float) -> None:
        free = shutil.disk_usage(self.scratch).free / 2**30
        if free < gib:
            raise lab.Failure(f"this needs {gib:.0f} GiB and {self.options.dir} has {free:.0f}; free some, or use --dir")

    @contextlib.contextmanager
    def cluster(self, data: Path | None = None, size: int = len(lab.HOSTS)) -> Iterator[Cluster]:
        """Yields a healthy cluster, and records its nodes' peak memory. It is new, unless `data` holds one."""
        def report(mib: float) -> None:
            self.record("peak memory of a node", mib, "MiB", "< 400", "max")

        with lab.network(self.scratch, size) as directory:
            cluster = Cluster(self.binary, directory, data or directory, size)
            with usage.peak_memory(lambda: [node.pid for node in list(cluster.nodes.values())], report):
                cluster.boot()
                yield cluster
                cluster.check_alive()
                if data:
                    for host in cluster.hosts:
                        cluster.stop(host)

    def directories(self, files: int) -> int:
        return self.scaled(files // FILES_PER_DIRECTORY, least=2)

    @contextlib.contextmanager
    def populated(self, files: int) -> Iterator[Cluster]:
        """Yields a restarted cluster with that many empty files under tree/. They are made once, and then shared."""
        directories = self.directories(files)
        data = (self.options.keep or self.scratch) / f"votefs-{directories * FILES_PER_DIRECTORY}-files"
        if not (data / "whole").exists():
            shutil.rmtree(data, ignore_errors=True)
            data.mkdir(parents=True)
            with self.cluster(data) as cluster:
                tree = cluster.mount(cluster.roles()[0]) / "tree"
                cost = lab.drive("populate", tree, directories, FILES_PER_DIRECTORY)
                self.record(f"making {directories * FILES_PER_DIRECTORY:,} files", cost, "µs each")
            (data / "whole").touch()
        with self.cluster(data) as cluster:
            yield cluster
