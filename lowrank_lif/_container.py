"""The file format: a ZIP archive of one JSON header and the ``.npy`` arrays that it refers to.

Nothing in it is ever unpickled or run.
"""

import errno
import json
import os
import shutil
import stat
import time
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import prod
from tokenize import TokenError
from typing import IO, Any

import numpy as np

from ._resources import check_memory

FORMAT_VERSION = 1  # of states and tensors; a kind of file may have its own
PathLike = str | os.PathLike[str]

_HEADER = "lowrank_lif.json"
_REFERENCE = "$array"
_ZIP_MAGIC, _FIRST_NAME_AT = b"PK\x03\x04", 30
# Parsed JSON takes up to about this many bytes for each byte of text.
_JSON_GROWTH = 30
_PATIENCE = 10.0  # seconds in which a process that is alive has written a small file
_TOO_LARGE = "Open it on a machine with more memory; if it was saved here, it is damaged."
# All the ways in which zipfile, json and NumPy meet bytes that make no sense.
_NONSENSE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, OverflowError),
    *(ValueError, TypeError, LookupError, AttributeError, SyntaxError, TokenError),
)


def checked_path(name: str, path: object) -> str:
    """Return `path` as text, or say that the parameter `name` is no path."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be a string or a pathlib.Path, not {path!r:.80}.")
    if not (text := os.fsdecode(path)):
        raise ValueError(f"{name}='' is empty: give a name.")
    return text


def write(path: PathLike, kind: str, content: object, version: int = FORMAT_VERSION) -> None:
    """Write `content`, which is plain values and numeric arrays in any nesting, atomically."""
    arrays: dict[str, np.ndarray] = {}

    def refer(array: object) -> dict[str, str]:
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "biufc":
            raise TypeError(f"{array!r:.80} cannot be stored without pickle.")
        name = f"{len(arrays)}.npy"
        arrays[name] = array
        return {_REFERENCE: name}

    header = {"format_version": version, "kind": kind, "content": content}
    text = json.dumps(header, default=refer)
    with _replacing(checked_path("path", path)) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, text)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def write_once(path: PathLike, kind: str, content: object, version: int = FORMAT_VERSION) -> None:
    """`write`, unless the file is there. Of several processes that try at once, one writes it.

    That one is the first to create it empty, which needs no locks or links of the file system.
    The others wait for its content, and take over if it was killed before it wrote any.
    """
    with suppress(FileExistsError):
        if not os.path.exists(path):
            open(path, "xb").close()
            return write(path, kind, content, version)
    deadline = time.monotonic() + _PATIENCE
    while not os.path.getsize(path):
        if time.monotonic() > deadline:
            return write(path, kind, content, version)
        time.sleep(0.01)


def read(path: PathLike, kind: str, newest: int = FORMAT_VERSION) -> Any:
    """Return the content of a file of that `kind`. Any other file raises ValueError."""
    return read_any(path, [kind], newest)[1]


def read_any(path: PathLike, kinds: list[str], newest: int = FORMAT_VERSION) -> tuple[str, Any]:
    """Return the kind and the content of a file of one of the `kinds`."""
    path = checked_path("path", path)
    with open(path, "rb") as file, _archive(file, path) as archive:
        size = archive.getinfo(_HEADER).file_size
        check_memory(_JSON_GROWTH * size, f"The header of {path!r}", _TOO_LARGE)
        with blaming(path):
            text = archive.read(_HEADER)
            header = json.loads(text)
            version = header["format_version"]
            if type(version) is not int or version < 1:
                raise ValueError(f"its format version is {version!r}")
        if version > newest and header.get("kind") in (*kinds, None):
            raise ValueError(
                f"{path!r} has the newer format version {version}, and this release reads up to "
                f"version {newest}. Upgrade lowrank_lif to open it."
            )
        if (kind := header.get("kind")) not in kinds:
            raise ValueError(f"{path!r} holds a {kind}, and not a {' or a '.join(kinds)}.")
        with blaming(path):
            arrays = _arrays(archive, path)
            return kind, json.loads(
                text, object_hook=lambda x: arrays[x[_REFERENCE]] if _REFERENCE in x else x
            )["content"]


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Report what goes wrong while making sense of a file as damage to that file."""
    try:
        yield
    except MemoryError:
        raise
    except _NONSENSE as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise _damaged(path, reason) from error


def _damaged(path: PathLike, reason: object) -> ValueError:
    return ValueError(
        f"{os.fspath(path)!r} is truncated or damaged ({reason}). Copy it again from its source, "
        "in binary mode, or compute and save it anew."
    )


def _archive(file: IO[bytes], path: str) -> zipfile.ZipFile:
    start = file.read(_FIRST_NAME_AT + len(_HEADER))
    with suppress(*_NONSENSE):
        archive = zipfile.ZipFile(file)
        if _HEADER in archive.namelist():
            return archive
    # A ZIP archive's index is at its end, but the first entry shows whose it was.
    if _ZIP_MAGIC.startswith(start[:4]) and _HEADER.encode().startswith(start[_FIRST_NAME_AT:]):
        raise _damaged(path, "its index is missing" if start else "it is empty")
    hint = " For a population in JSON, use Population.from_json." if b"{" in start[:8] else ""
    raise ValueError(f"{path!r} is not a lowrank_lif file, as State.save writes them.{hint}")


def _arrays(archive: zipfile.ZipFile, path: str) -> dict[str, np.ndarray]:
    """Read all arrays, once their declared sizes are known to be true and to fit in memory."""
    entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
    sizes = [_declared_size(archive, entry) for entry in entries]
    check_memory(min(sum(sizes), 1e300), f"{path!r} declares arrays so large that it", _TOO_LARGE)
    arrays = {}
    for entry, size in zip(entries, sizes, strict=True):
        if size != entry.file_size:
            raise ValueError(f"{entry.filename} has {entry.file_size} bytes, and declares {size}")
        with archive.open(entry) as member:
            arrays[entry.filename] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays


def _declared_size(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> int:
    with archive.open(entry) as member:
        if (version := np.lib.format.read_magic(member)) != (1, 0):
            raise ValueError(f"{entry.filename} is in version {version} of NumPy's format")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in "biufc" or min(shape, default=0) < 0:
            raise ValueError(f"{entry.filename} is no array of numbers: {dtype}, shape {shape}")
        return member.tell() + prod(shape) * dtype.itemsize


@contextmanager
def _replacing(path: str) -> Iterator[IO[bytes]]:
    """Yield a new file that takes the place of `path` once it is whole and on the disk."""
    target = os.path.realpath(path)  # a link stays a link
    if os.path.isdir(target) or not os.path.basename(path):
        raise IsADirectoryError(errno.EISDIR, "This names a directory: add a file name", path)
    if os.path.exists(target):
        if not stat.S_ISREG(os.stat(target).st_mode):
            raise ValueError(f"path={path!r} is a device or a pipe: name an ordinary file.")
        if not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, "This file is write-protected", path)
    temporary = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.part")
    try:
        with open(temporary, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, path) from None
    finally:
        with suppress(OSError):
            os.unlink(temporary)
