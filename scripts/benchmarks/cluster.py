"""A votefs node with default settings on each host. The first three are copies."""
import json
import shutil
import time
from pathlib import Path
from typing import Any

from . import lab
from .lab import HOSTS, Failure

START_SECONDS = 120


class Cluster:
    def __init__(self, binary: Path, directory: Path, data: Path, size: int) -> None:
        self.binary, self.directory, self.data = binary, directory, data
        self.hosts = range(1, size + 1)
        self.nodes: dict[int, lab.Process] = {}

    def mount(self, host: int) -> Path:
        return self.directory / f"m{host}"

    def boot(self) -> None:
        """Founds the cluster, or restarts the one that is in the data directory."""
        if (self.data / "h1").exists():
            for host in self.hosts:
                self.start(host)
        else:
            for host in self.hosts:
                self.start(host, *(["--join", self._token(1)] if host > 1 else ["--init"]))
                self._await_socket(host)
        for host in self.hosts:
            self.await_complete(host)
            lab.drive("touch", self.mount(host) / f"ready{host}")

    def start(self, host: int, *flags: str) -> None:
        self.nodes[host] = lab.start(
            *lab.inside(f"h{host}"), self.binary, "serve", *flags, "--data", self.data / f"h{host}", "--name", f"h{host}",
            "--listen", f"10.77.0.{host}:7420", "--mount", self.mount(host), log=self.directory / f"h{host}.log")

    def stop(self, host: int) -> None:
        node = self.nodes.pop(host)
        node.terminate()
        lab.finish(node, START_SECONDS)

    def kill(self, host: int) -> None:
        node = self.nodes.pop(host)
        node.kill()
        node.communicate()

    def spread(self, copies: int) -> None:
        """Makes the first so many hosts copies."""
        votes = ",".join(f"h{host}=1" for host in self.hosts[:copies])
        self.command(1, "container", "set", "/", "--votes", votes)

    def command(self, host: int, *words: lab.Word) -> str:
        return lab.finish(self._ask(host, *words), START_SECONDS)

    def restarts(self, host: int) -> int:
        return (self.directory / f"h{host}.log").read_text(errors="replace").count("msg=restarting")

    def wipe(self, host: int) -> list[str]:
        """Destroys a node, and returns the flags that start an empty one in its place."""
        self.kill(host)
        shutil.rmtree(self.data / f"h{host}")
        lab.run("sync", "--file-system", self.data)
        witness = next(iter(self.nodes))
        while self.is_up(host, seen_from=witness):
            time.sleep(0.5)
        return ["--join", self._token(witness), "--replace"]

    def roles(self) -> tuple[int, int, int]:
        """The coordinator's host, then the two others."""
        name = self.status(next(iter(self.nodes)))["containers"][0]["coordinator"]
        if not name:
            raise Failure("the cluster has no coordinator")
        first, second, third = sorted(HOSTS, key=lambda host: f"h{host}" != name)
        return first, second, third

    def status(self, host: int) -> dict[str, Any]:
        output = lab.finish(self._ask(host, "status", "--json"), START_SECONDS, allowed=(0, 1, 2))
        try:
            return json.loads(output)
        except ValueError:
            raise Failure(f"h{host} gives no status") from None

    def is_up(self, host: int, seen_from: int) -> bool:
        return any(node["name"] == f"h{host}" and node["up"] for node in self.status(seen_from)["nodes"])

    def version(self, host: int) -> int:
        return self.status(host)["containers"][0]["version"]

    def await_complete(self, host: int, version: int = 0) -> None:
        """Waits until the host sees three voting copies that lack nothing up to the version."""
        self._await_socket(host)
        deadline = time.monotonic() + lab.HANG_SECONDS / 4
        while time.monotonic() < deadline:
            self.check_alive()
            lab.finish(self._ask(host, "wait", "--healthy", "--timeout", "10s"), START_SECONDS, allowed=(0, 1, 2))
            root = self.status(host)["containers"][0]
            complete = [r for r in root["representatives"] or [] if r["state"] == "current" and r["votes"]
                        and r["version"] >= version and not r["joining"] and not r["wanted"]]
            if len(complete) == len(HOSTS) and root["writable"]:
                return
            time.sleep(0.05)
        raise Failure(f"h{host} never saw three complete copies: {root}")

    def check_alive(self) -> None:
        for host, node in self.nodes.items():
            if node.poll() is not None:
                raise Failure(f"h{host} ended with status {node.returncode}")

    def _ask(self, host: int, *words: lab.Word) -> lab.Process:
        return lab.start(*lab.inside(), self.binary, *words, "--data", self.data / f"h{host}")

    def _token(self, host: int) -> str:
        return self.command(host, "token").strip()

    def _await_socket(self, host: int) -> None:
        deadline = time.monotonic() + START_SECONDS
        while True:
            self.check_alive()
            try:
                if self.status(host).get("containers"):
                    return
            except Failure:
                pass
            if time.monotonic() > deadline:
                raise Failure(f"h{host} did not answer within {START_SECONDS} s of starting")
            time.sleep(0.05)
