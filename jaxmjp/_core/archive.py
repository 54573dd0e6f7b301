"""A versioned file of JSON and arrays: a zip of `header.json` and `.npy` members, with no pickle."""

import contextlib
import functools
import io
import json
import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .errors import InputError

_HEADER = "header.json"


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[BinaryIO]:
    """A file to write. Whenever the process dies, `path` holds what it held before or all that was written.

    A symbolic link is followed, and a file that exists keeps its mode and, where allowed, its owners.
    """
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name[:50]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        old = target.stat() if os.path.lexists(target) else None
        if old and not stat.S_ISREG(old.st_mode):
            raise InputError(f"Cannot write {path}, which is not an ordinary file; give the name of one.")
        # Until it has the old file's mode, nobody else may open the new one.
        with open(partial, "xb", opener=functools.partial(os.open, mode=0o600 if old else 0o666)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old:
            for owners in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
                with contextlib.suppress(OSError):
                    os.chown(partial, *owners)
            with contextlib.suppress(PermissionError):  # some file systems have no modes
                partial.chmod(stat.S_IMODE(old.st_mode))
        os.replace(partial, target)
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Check the folder and its free space."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_archive(
    path: str | os.PathLike | BinaryIO,
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
) -> None:
    contents = {"format": f"jaxmjp {kind}", "version": version, "arrays": list(arrays), "header": header}
    opened = replacing(path) if isinstance(path, str | os.PathLike) else contextlib.nullcontext(path)
    with opened as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(contents))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.asarray(array), allow_pickle=False)


def read_archive(
    path: str | os.PathLike | BinaryIO, kind: str, version: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays of an archive of this kind, of `version` or earlier. Checksums are verified."""
    try:
        with zipfile.ZipFile(path) as archive:
            contents = json.loads(archive.read(_HEADER))
            if contents["format"] != f"jaxmjp {kind}":
                raise InputError(f"{path} holds a {contents['format']}; give the file of a {kind}.")
            if contents["version"] > version:
                raise InputError(
                    f"{path} has format version {contents['version']}, and this jaxmjp reads 1 to {version}; "
                    "upgrade jaxmjp."
                )
            members = {name: f"{name}.npy" for name in contents["arrays"]}
            return contents["header"], {
                name: np.load(io.BytesIO(archive.read(member)), allow_pickle=False)
                for name, member in members.items()
            }
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from error
    except (zipfile.BadZipFile, zlib.error, *_MALFORMED) as error:
        raise InputError(
            f"{path} is damaged, or is not a jaxmjp {kind} ({error}); use another copy."
        ) from error


_MALFORMED = (OSError, EOFError, ValueError, KeyError, TypeError, RuntimeError, MemoryError)
