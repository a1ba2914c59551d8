"""What a process uses, from /proc."""
import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

SAMPLE_SECONDS = 0.1


def _field(pid: int, file: str, name: str) -> int:
    words = Path(f"/proc/{pid}/{file}").read_text().split()
    return int(words[words.index(f"{name}:") + 1])


def page_tables_mib(pid: int) -> float:
    return _field(pid, "status", "VmPTE") / 1024


def memory_mib(pid: int) -> float:
    """What the kernel cannot take back without swap: anonymous memory and page tables."""
    return _field(pid, "status", "RssAnon") / 1024 + page_tables_mib(pid)


def addresses_mib(pid: int) -> float:
    return _field(pid, "status", "VmSize") / 1024


def descriptors(pid: int) -> int:
    return len(os.listdir(f"/proc/{pid}/fd"))


def bytes_written(pid: int) -> int:
    return _field(pid, "io", "write_bytes")


def cpu_seconds(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


@contextlib.contextmanager
def peak_memory(pids: Callable[[], list[int]], report: Callable[[float], None]) -> Iterator[None]:
    """Reports the most memory that any one of the processes had. The kernel keeps no such mark."""
    done, peak = threading.Event(), 0.0

    def watch() -> None:
        nonlocal peak
        while not done.wait(SAMPLE_SECONDS):
            for pid in pids():
                with contextlib.suppress(OSError, ValueError):  # it has just ended
                    peak = max(peak, memory_mib(pid))

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
        report(peak)
