"""The file format of results and checkpoints: a NumPy .npz archive with a JSON header.

The header is a tree of plain data in which {"array": k} stands for the member "k.npy".
Nothing is pickled. A file is written beside its place and then renamed, so that a reader
sees either the old file or the whole new one.
"""

from __future__ import annotations

import json
import os
import stat
import threading
import zipfile
import zlib
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from keldyshtwa.couplings import formats
from keldyshtwa.couplings.coupling import Coupling

from .migrations import MIGRATIONS
from .moments import Moments

FORMAT, VERSION = "keldyshtwa", 2
_RECORDS = {
    kind.__name__: kind
    for kind in (
        Moments,
        formats.Dense,
        formats.Sparse,
        formats.Diagonal,
        formats.LowRank,
        formats.Ordered,
    )
}


class FileFormatError(ValueError):
    """A file is damaged, foreign, of a newer format, or the checkpoint of another run.

    Example:
        >>> np.savez("foreign.npz", x=[1, 2])
        >>> try:
        ...     kt.load("foreign.npz")
        ... except kt.FileFormatError as error:
        ...     print(error)
        foreign.npz ...
    """


@cache
def versions() -> dict[str, str]:
    def version(package: str) -> str:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return "unknown"

    return {name: version(name) for name in ("keldyshtwa", "jax", "diffrax", "numpy", "sympy")}


def _pack(value: Any, arrays: list[np.ndarray]) -> Any:
    if value is None or type(value) in (str, bool, int, float):
        return value
    if isinstance(value, Mapping):
        return {"dict": [[key, _pack(item, arrays)] for key, item in value.items()]}
    if isinstance(value, Coupling):
        return {"Coupling": _pack((value.shape, value.core.real, value.core.imaginary), arrays)}
    if isinstance(value, tuple | list):
        kind = type(value).__name__
        return {
            kind if kind in (*_RECORDS, "list") else "tuple": [
                _pack(item, arrays) for item in value
            ]
        }
    arrays.append(np.asarray(value))
    return {"array": len(arrays) - 1}


def _unpack(value: Any, archive: Mapping[str, np.ndarray]) -> Any:
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    if kind == "array":
        return archive[str(content)]
    if kind == "dict":
        return {key: _unpack(item, archive) for key, item in content}
    if kind == "Coupling":
        return Coupling(*_unpack(content, archive))
    items = [_unpack(item, archive) for item in content]
    return items if kind == "list" else tuple(items) if kind == "tuple" else _RECORDS[kind](*items)


def write(path: str | os.PathLike[str], kind: str, content: Mapping[str, Any]) -> None:
    """A link is followed, and a file that is replaced keeps its permissions."""
    path = Path(os.path.realpath(path))
    arrays: list[np.ndarray] = []
    header = {"format": FORMAT, "version": VERSION, "kind": kind, "content": _pack(content, arrays)}
    members: dict[str, Any] = {str(k): array for k, array in enumerate(arrays)}
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.{threading.get_ident()}.partial")
    mode = stat.S_IMODE(path.stat().st_mode) if path.exists() else None
    try:
        # Created no wider than the old file, so that nobody else can open it meanwhile.
        allowed = 0o666 if mode is None else mode
        with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, allowed)) as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **members)
            file.flush()
            os.fsync(file.fileno())
        if mode is not None:
            partial.chmod(mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any]]:
    """The kind of a file and its content."""
    with open(path, "rb") as file:
        return parse(file, path)


def parse(file: BinaryIO, path: str | os.PathLike[str]) -> tuple[str, dict[str, Any]]:
    """As `read`, of an open file. The content is in the present format."""
    try:
        archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
        header = json.loads(archive["header"].tobytes())
        if header["format"] != FORMAT:
            raise KeyError("format")
        if header["version"] <= VERSION:
            kind, content = header["kind"], _unpack(header["content"], archive)
            for version in range(header["version"], VERSION):
                content = MIGRATIONS[version](kind, content)
            return kind, content
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        TypeError,
        ValueError,
        OSError,
    ) as error:
        raise FileFormatError(
            f"{path} is truncated, damaged or not a keldyshtwa file. It was left as it is; "
            "restore it, remove it, or choose another path."
        ) from error
    raise FileFormatError(
        f"{path} has format version {header['version']}, which is newer than this release reads "
        f"({VERSION}). It was left as it is; upgrade keldyshtwa."
    )
