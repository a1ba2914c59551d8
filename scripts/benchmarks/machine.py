"""What the measurements need of this machine, and a description of it."""
import argparse
import os
import platform
import re
import shutil
import time
from pathlib import Path

from . import lab, peers

PACKAGES = {"ip": "iproute2", "nsenter": "util-linux", "git": "git", "tar": "tar", "go": "golang"}
WORKLOAD_PACKAGES = {
    "gluster": {"glusterd": "glusterfs-server", "glusterfs": "glusterfs-client"},
    "moosefs": {"mfsmaster": "moosefs-master", "mfschunkserver": "moosefs-chunkserver", "mfsmount": "moosefs-client"},
    "ceph": {name: name for name in ("ceph-mon", "ceph-osd", "ceph-mds", "ceph-fuse")} | {"ceph": "ceph-common"},
}
VERSION_COMMANDS = {"gluster": ("GlusterFS", "glusterfs --version"), "moosefs": ("MooseFS", "mfsmaster -v"),
                    "ceph": ("CephFS", "ceph-mds --version")}


def _peers(options: argparse.Namespace) -> list[str]:
    asked = {name.removesuffix("-sync") for name in options.filesystems} if peers.COMPARISONS.keys() & options.parts else ()
    return [name for name in WORKLOAD_PACKAGES if name in asked]


def check(options: argparse.Namespace) -> None:
    if os.geteuid() != 0 or not os.path.exists("/dev/fuse"):
        raise lab.Failure("this needs root and /dev/fuse")
    if not options.dir.is_dir():
        raise lab.Failure(f"--dir: {options.dir} is not a directory")
    needed = PACKAGES | ({"sqlite3": "sqlite3", "rsync": "rsync"} if peers.COMPARISONS.keys() & options.parts else {})
    for peer in _peers(options):
        needed |= WORKLOAD_PACKAGES[peer]
    if missing := [package for program, package in needed.items() if not shutil.which(program)]:
        raise lab.Failure(f"some programs are missing; run: apt-get install {' '.join(missing)}")


def votefs_binary(scratch: Path) -> Path:
    """Returns a copy of its own, which no build can replace during the run."""
    binary = scratch / "votefs"
    if given := os.environ.get("VOTEFS"):
        if not (found := shutil.which(given)):
            raise lab.Failure(f"VOTEFS is {given}, which is not a program; unset it to build one")
        shutil.copy(found, binary)
    else:
        lab.run("go", "build", "-C", lab.SCRIPTS.parent, "-buildvcs=auto", "-o", binary, "./cmd/votefs")
    return binary


def describe(options: argparse.Namespace, binary: Path) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    disk = lab.run("findmnt", "--noheadings", "--output", "FSTYPE", "--target", options.dir).split()[-1]
    build = lab.run("go", "version", "-m", binary)
    revision = re.search(r"vcs.revision=(\w{7})", build)
    modified = " with changes" if "vcs.modified=true" in build else ""
    versions = [f"votefs {revision[1] if revision else 'of unknown revision'}{modified} ({build.split()[1]})"]
    for name, command in map(VERSION_COMMANDS.get, _peers(options)):
        version = re.search(r"\d+(\.\d+)+", lab.run(*command.split()))
        versions.append(f"{name} {version[0] if version else 'of unknown version'}")
    smoke = f" **Smoke test: sizes are scaled by {options.scale:g}, but for the workload's.**" if options.scale != 1 else ""
    return (f"{time.strftime('%Y-%m-%d %H:%M:%S')}: {', '.join(versions)}. Three hosts share "
            f"{len(os.sched_getaffinity(0))} cores ({model[1] if model else platform.machine()}), {memory_gib:.0f} GiB and one "
            f"{disk} disk, on Linux {platform.release()}. Load at the start: {os.getloadavg()[0]:.1f}.{smoke}")
