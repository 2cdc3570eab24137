"""The saved file: a zip of one JSON tree and NumPy arrays. See docs/saving.rst."""

from __future__ import annotations

import io
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from cdewlr._storage import migrations, values
from cdewlr._storage.schema import VERSION
from cdewlr._typing import Array
from cdewlr.exceptions import StorageError

PathOrFile = str | os.PathLike[str] | IO[bytes]


def dumps(kind: str, content: Mapping[str, Any]) -> bytes:
    encoder, buffer = values.Encoder(), io.BytesIO()
    tree = {"format": "cdewlr", "version": VERSION, "kind": kind, "content": encoder(content)}
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("results.json", json.dumps(tree, allow_nan=False))
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def loads(data: bytes) -> tuple[str, dict[str, Any]]:
    """The kind of results, and their content."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            tree = json.loads(archive.read("results.json"))
            if tree["format"] != "cdewlr":
                raise KeyError("format")
            if tree["version"] > VERSION:
                raise StorageError(
                    f"The file has format version {tree['version']}, newer than this cdewlr reads "
                    f"({VERSION}). Upgrade cdewlr."
                )

            def array(number: int) -> Array:
                return np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)

            content = values.decode(array, tree["content"])
        content = migrations.upgrade(tree["version"], tree["kind"], content)
        return tree["kind"], values.map_records(values.build, content)
    except (StorageError, MemoryError):
        raise
    except Exception as error:  # zip, zlib, JSON and NumPy each fail in their own way
        raise StorageError(
            f"The file is damaged, or was not saved by cdewlr ({error!r})."
        ) from error


def write(data: bytes, target: PathOrFile) -> None:
    """A path ends up with the old file or the new one, never a part of either."""
    if not isinstance(target, str | os.PathLike):
        target.write(data)
        return
    path = Path(target).expanduser().resolve()
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def read(source: PathOrFile) -> bytes:
    if isinstance(source, str | os.PathLike):
        return Path(source).expanduser().read_bytes()
    return source.read()
