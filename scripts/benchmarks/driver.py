"""Does one piece of work on a mount, checks it, and prints one number: microseconds per operation, unless it says otherwise.

    driver.py FUNCTION ARGUMENT...

Calls are made relative to an open directory, at a few microseconds of Python each, to leave the cores to the nodes.
Work that changes anything ends in an fsync, within the time.
"""
import contextlib
import os
import random
import select
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

MIB, PAGE = 1 << 20, 4096


def expect(holds: bool, complaint: str) -> None:
    if not holds:
        sys.exit(f"wrong result: {complaint}")


def cost(items: Sequence[Any], work: Callable[[Any], object], then_sync: int | None = None) -> float:
    start = time.perf_counter()
    for item in items:
        work(item)
    if then_sync is not None:
        os.fsync(then_sync)
    return (time.perf_counter() - start) * 1e6 / len(items)


def names(numbers: Iterable[int]) -> list[str]:
    """Distinct names, in an order unrelated to the sorted one."""
    return [f"{number * 2654435761 % 2**32:08x}" for number in numbers]


def numbered(numbers: Iterable[int]) -> list[str]:
    return [f"{number:08}" for number in numbers]


def enter(path: str) -> int:
    os.makedirs(path, exist_ok=True)
    return os.open(path, os.O_DIRECTORY)


def make(directory: int, name: str) -> None:
    os.close(os.open(name, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o644, dir_fd=directory))


def put(path: str, data: bytes) -> None:
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


def get(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def told_to_stop() -> bool:
    return bool(select.select([0], [], [], 0)[0])


def touch(path: str) -> float:
    return cost([path], lambda path: put(path, b"ready"))


def await_file(path: str) -> float:
    """Returns the monotonic clock's time when the file could first be read."""
    while True:
        with contextlib.suppress(OSError):
            get(path)
            return time.monotonic()
        time.sleep(0.01)


def create(path: str, first: int, count: int) -> float:
    directory = enter(path)
    return cost(names(range(first, first + count)), lambda name: make(directory, name), directory)


def create_numbered(path: str, first: int, count: int) -> float:
    directory = enter(path)
    return cost(numbered(range(first, first + count)), lambda name: make(directory, name), directory)


def stat(path: str, count: int, sample: int) -> float:
    directory = os.open(path, os.O_DIRECTORY)
    return cost(names(random.sample(range(count), sample)), lambda name: os.stat(name, dir_fd=directory))


def listing(path: str, count: int) -> float:
    found: list[str] = []
    took = cost([path], lambda path: found.extend(os.listdir(path)))
    made = sorted(names(range(count))), numbered(range(count))
    expect(sorted(found) in made, f"{path} lists {len(found)} names, not the {count} made")
    return took / count


def remove(path: str, count: int) -> float:
    parent = os.open(os.path.dirname(path), os.O_DIRECTORY)
    took = cost([path], lambda path: subprocess.run(["rm", "-rf", path], check=True), parent)
    expect(not os.path.exists(path), f"{path} is still there")
    return took / count


def churn(path: str, rounds: int) -> float:
    directory = enter(path)

    def play(_: int) -> None:
        make(directory, "name")
        os.unlink("name", dir_fd=directory)

    return cost(range(rounds), play, directory)


def populate(tree: str, directories: int, each: int) -> float:
    inside = names(range(each))

    def fill(number: int) -> None:
        directory = enter(f"{tree}/{number}")
        for name in inside:
            make(directory, name)
        os.close(directory)

    return cost(range(directories), fill, enter(tree)) / each


def stat_tree(tree: str, directories: int, each: int, sample: int) -> float:
    """Stats a tenth of the names in some even-numbered directories, which leaves the odd ones cold."""
    even = range(0, directories, 2)
    chosen = random.sample(even, min(sample, len(even)))
    paths = [f"{tree}/{number}/{name}" for number in chosen for name in names(random.sample(range(each), each // 10))]
    return cost(random.sample(paths, len(paths)), os.stat)


def list_tree(tree: str, directories: int, each: int, sample: int) -> float:
    odd = range(1, directories, 2)
    return statistics.mean(listing(f"{tree}/{number}", each) for number in random.sample(odd, min(sample, len(odd))))


def scattered(tree: str, directories: int, each: int, count: int, seed: int) -> list[str]:
    chosen = random.Random(seed).sample(range(directories * each), count)
    return [f"{tree}/{number // each}/{names([number % each])[0]}" for number in chosen]


def change(tree: str, directories: int, each: int, count: int, seed: int) -> float:
    return cost(scattered(tree, directories, each, count, seed), lambda path: put(path, b"%d" % seed))


def check_changes(tree: str, directories: int, each: int, count: int, seed: int) -> float:
    return cost(scattered(tree, directories, each, count, seed),
                lambda path: expect(get(path) == b"%d" % seed, f"{path} lacks its change"))


class Pattern:
    """A large file's bytes: incompressible, different in each MiB, and free to compute."""

    def __init__(self) -> None:
        self.pool = memoryview(random.Random(0).randbytes(16 * MIB))

    def block(self, number: int) -> memoryview:
        start = number * 1_000_003 % (15 * MIB)
        return self.pool[start:start + MIB]

    def page(self, number: int) -> memoryview:
        block, start = divmod(number * PAGE, MIB)
        return self.block(block)[start:start + PAGE]


def write_at(fd: int, data: memoryview, offset: int) -> None:
    expect(os.pwrite(fd, data, offset) == len(data), f"a short write at {offset}")


def check_at(fd: int, data: memoryview, offset: int) -> None:
    expect(os.pread(fd, len(data), offset) == bytes(data), f"other bytes at {offset}")


def write(path: str, mib: int) -> float:
    fd, pattern = os.open(path, os.O_CREAT | os.O_WRONLY, 0o644), Pattern()
    return cost(range(mib), lambda n: write_at(fd, pattern.block(n), n * MIB), fd)


def read(path: str, mib: int) -> float:
    fd, pattern = os.open(path, os.O_RDONLY), Pattern()
    return cost(range(mib), lambda n: check_at(fd, pattern.block(n), n * MIB))


def copy(path: str, to: str) -> float:
    return cost([path], lambda path: subprocess.run(["cp", path, to], check=True), enter(os.path.dirname(to)))


def write_pages(path: str, mib: int, count: int) -> float:
    fd, pattern = os.open(path, os.O_WRONLY), Pattern()
    return cost(random.sample(range(mib * MIB // PAGE), count), lambda n: write_at(fd, pattern.page(n + 1), n * PAGE), fd)


def read_pages(path: str, mib: int, count: int) -> float:
    fd, pattern = os.open(path, os.O_RDONLY), Pattern()
    return cost(random.sample(range(mib * MIB // PAGE), count), lambda n: check_at(fd, pattern.page(n), n * PAGE))


def untar(path: str, archive: str, files: int) -> float:
    return cost([path], lambda path: subprocess.run(["tar", "-C", path, "-xf", archive], check=True), enter(path)) / files


def replace_and_check(path: str, seen_at: str, turn: int) -> None:
    """Replaces one of 100 files with up to 64 KiB, synced, and reads it back through `seen_at`."""
    data = os.urandom(1 + turn * 7919 % 65536)
    put(f"{path}/new", data)
    os.rename(f"{path}/new", f"{path}/{turn % 100}")
    expect(get(f"{seen_at}/{turn % 100}") == data, f"{seen_at}/{turn % 100} is not what was just written")


def foreground(path: str) -> float:
    """Works from when it prints a line until its input closes, and returns turns per second."""
    enter(path)
    print(flush=True)
    start, turns = time.perf_counter(), 0
    while not turns or not told_to_stop():
        replace_and_check(path, path, turns)
        turns += 1
    return turns / (time.perf_counter() - start)


def checked(path: str, seen_at: str, seconds: int) -> float:
    """Returns the longest turn's seconds. Any error or wrong byte ends it."""
    enter(path)
    end, turn, longest = time.monotonic() + seconds, 0, 0.0
    while time.monotonic() < end:
        longest = max(longest, cost([turn], lambda turn: replace_and_check(path, seen_at, turn)))
        turn += 1
    return longest / 1e6


def round_trip(host: str, port: int) -> float:
    """Returns the median milliseconds that a TCP connection takes to open."""
    return statistics.median(cost([(host, port)], lambda to: socket.create_connection(to, 5).close()) for _ in range(21)) / 1000


if __name__ == "__main__":
    print(globals()[sys.argv[1]](*(int(word) if word.isdigit() else word for word in sys.argv[2:])))
