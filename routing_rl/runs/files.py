"""Atomic, versioned files."""

import io
import json
import math
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import yaml

from routing_rl.errors import InputError, RoutingError, require

FORMAT_VERSION = 1


def write_atomically(path: Path, content: bytes) -> None:
    """After a crash or a full disk, `path` holds either its old content or the new."""
    temporary = path.with_name(f".{path.name}.partial")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise RoutingError(f"Cannot write {path} ({error.strerror}); any earlier version is intact.") from error
    finally:
        temporary.unlink(missing_ok=True)


def write(path: Path, content: dict[str, Any]) -> None:
    """Write JSON, YAML or tensors, by the suffix. JSON has no infinity, so it becomes null."""
    content = {"format_version": FORMAT_VERSION} | content
    if path.suffix == ".json":
        data = _json(content).encode() + b"\n"
    elif path.suffix == ".yaml":
        data = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, allow_unicode=True).encode()
    else:
        torch.save(content, buffer := io.BytesIO())
        data = buffer.getvalue()
    write_atomically(path, data)


def read(path: Path, *keys: str) -> dict[str, Any]:
    """Read what `write` wrote, which must have `keys`. No code in the file is run."""
    require(path.is_file(), f"{path} does not exist: name the folder of a run.")
    parsers: dict[str, Callable[[bytes], Any]] = {".json": json.loads, ".yaml": yaml.safe_load}
    damaged = f"{path} is damaged or was not written by routing_rl: restore it from a copy, or make the run again."
    try:
        content = parsers.get(path.suffix, _tensors)(path.read_bytes())
    except Exception as error:
        raise InputError(damaged) from error
    require(isinstance(content, dict) and isinstance(content.get("format_version"), int), damaged)
    version = content.pop("format_version")
    require(
        version <= FORMAT_VERSION,
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}: upgrade routing_rl.",
    )
    require(all(key in content for key in keys), damaged)
    return content


def _tensors(data: bytes) -> Any:
    if zipfile.ZipFile(io.BytesIO(data)).testzip() is not None:  # `torch.load` does not look at the checksums
        raise ValueError("bad checksum")
    return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)


def _json(value: Any, depth: int = 0) -> str:
    """Indented down to a policy's entries; lists stay on one line."""
    if isinstance(value, dict) and value and depth < 3:
        margin = "\n" + "  " * (depth + 1)
        entries = (f"{margin}{json.dumps(key)}: {_json(entry, depth + 1)}" for key, entry in value.items())
        return "{" + ",".join(entries) + margin[:-2] + "}"
    return json.dumps(_finite(value), allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
