"""Finds and reads the Linux control groups that confine this process."""

import re
from pathlib import Path, PurePosixPath

PROC = Path("/proc")


def read_text(path: Path) -> str:
    """Return what a kernel file holds, or nothing where this system lacks it."""
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def read_number(path: Path) -> int | None:
    """Return None for a missing file and for the spellings of "no limit", max and -1."""
    text = read_text(path).strip()
    return int(text) if text.isdecimal() else None


def read_table(path: Path) -> dict[str, int]:
    """Return the lines of the form ``name 123`` or ``Name: 123 kB``, the latter in bytes."""
    rows = re.findall(r"^(\w+):?\s+(\d+)( kB)?$", read_text(path), re.MULTILINE)
    return {name: int(value) * (1024 if unit else 1) for name, value, unit in rows}


def hierarchy(controller: str) -> list[Path]:
    """Return the directories of this process's group and of its visible ancestors, v1 and v2 alike."""
    groups = {}
    for line in read_text(PROC / "self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif controller in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)

    directories = []
    for line in read_text(PROC / "self/mountinfo").splitlines():
        mount, _, source = line.partition(" - ")
        kind, options = source.partition(" ")[0], source.rpartition(" ")[2]
        if kind not in groups or (kind == "cgroup" and controller not in options.split(",")):
            continue
        root, mount_point = map(_unescape, mount.split(" ")[3:5])
        # A container mounts only its own branch of the tree.
        if groups[kind].is_relative_to(root):
            branch = groups[kind].relative_to(root)
            directories += [Path(mount_point, level) for level in (branch, *branch.parents)]
    return directories


def _unescape(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)
