"""Three hosts and a scratch directory, which are cleared away however this process ends."""
import contextlib
import json
import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parent.parent
SWEEP = SCRIPTS / "benchmarks/sweep"
HOSTS = (1, 2, 3)
HANG_SECONDS = 3600

Word = str | int | float | Path
Process = subprocess.Popen[str]


class Failure(Exception):
    """A measurement could not be made, or found a wrong result."""


def start(*command: Word, log: Path | None = None) -> Process:
    """Starts a command out of reach of the terminal's Ctrl-C. Its output goes to the log, or else to `finish`."""
    with open(log, "a") if log else contextlib.nullcontext(subprocess.PIPE) as output:
        return subprocess.Popen([str(word) for word in command], text=True, start_new_session=True,
                                stdin=subprocess.PIPE, stdout=output, stderr=output)


def finish(process: Process, timeout: float = HANG_SECONDS, allowed: tuple[int, ...] = (0,)) -> str:
    """Closes a command's input, waits for its end, and returns its output."""
    command = shlex.join(process.args)
    try:
        output, errors = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        raise Failure(f"no end after {timeout:.0f} s: {command}") from None
    finally:
        if process.poll() is None:
            os.killpg(process.pid, 9)
    if process.returncode not in allowed:
        raise Failure(f"exit status {process.returncode}: {command}\n{(errors or '')[-2000:]}")
    return output


def run(*command: Word, timeout: float = HANG_SECONDS) -> str:
    return finish(start(*command), timeout)


def inside(namespace: str = "switch") -> list[Word]:
    """A prefix that runs a command in the lab, where the sweep will find it."""
    return ["nsenter", f"--net=/run/netns/{os.environ['LAB']}-{namespace}"]


def hosts(*words: Word) -> None:
    run(SCRIPTS / "lab/hosts", *words)


def start_driver(*words: Word, namespace: str = "switch") -> Process:
    """Only child processes touch a mount, so one that hangs cannot hold up this process."""
    return start(*inside(namespace), sys.executable, "-IS", SCRIPTS / "benchmarks/driver.py", *words)


def answer(driver: Process, timeout: float = HANG_SECONDS) -> float:
    return float(json.loads(finish(driver, timeout)))


def drive(*words: Word, timeout: float = HANG_SECONDS) -> float:
    return answer(start_driver(*words), timeout)


def drop_caches() -> None:
    run("sh", "-ec", "sync; echo 3 >/proc/sys/vm/drop_caches", timeout=600)


@contextlib.contextmanager
def scratch_directory(parent: Path) -> Iterator[Path]:
    """Names the lab. A janitor sweeps it when this process lets go of a pipe, as it does even on SIGKILL."""
    os.environ["LAB"] = f"bench{os.getpid()}"
    scratch = Path(tempfile.mkdtemp(prefix="votefs-bench-", dir=parent)).resolve()
    os.environ["TMPDIR"] = str(scratch)
    janitor = subprocess.Popen(["sh", "-c", 'cat; exec "$0" "$1"', SWEEP, scratch],
                               stdin=subprocess.PIPE, start_new_session=True)
    try:
        yield scratch
    finally:
        janitor.communicate()


@contextlib.contextmanager
def network(scratch: Path, size: int = len(HOSTS)) -> Iterator[Path]:
    """Yields an empty directory for one cluster's mounts, data and logs."""
    directory = scratch / "cluster"
    try:
        for host in range(1, size + 1):
            (directory / f"m{host}").mkdir(parents=True)
        hosts("up", size)
        yield directory
    except Failure:
        for log in sorted(directory.glob("*.log")):
            print(f"--- the end of {log.name}", *log.read_text(errors="replace").splitlines()[-15:],
                  sep="\n", file=sys.stderr)
        raise
    finally:
        run(SWEEP, directory)
    # Freeing gigabytes keeps the disk busy, and the next measurement must not pay for it.
    run("sync", "--file-system", scratch)


@contextlib.contextmanager
def delayed(milliseconds: float) -> Iterator[None]:
    """Adds that much to each of the three hosts' links, in each direction."""
    lines = [start(*inside(), SCRIPTS / "lab/delay", host, milliseconds) for host in HOSTS]
    for line in lines:
        if not line.stdout.readline():
            finish(line)
    yield
    for line in lines:
        finish(line)
