"""Writing a folder whole or not at all, and never over anyone's inputs."""

import json
import os
import tempfile
from collections.abc import Mapping
from hashlib import sha256
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from ifmarket import __version__
from ifmarket.errors import InputError, listing
from ifmarket.inputs.periods import labels
from ifmarket.inputs.schema import SCHEMAS
from ifmarket.inputs.settings import FORMAT_VERSION

INPUT_FILES = {"scenario.toml", *(f"{table}.csv" for table in SCHEMAS)}


def _guarded(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets an apostrophe, which the reader takes off again."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip("'")[:1] in tuple("=+-@") else cell


def csv_bytes(frame: pd.DataFrame) -> bytes:
    index = labels(frame.index) if isinstance(frame.index, pd.DatetimeIndex) else frame.index
    flat = frame.set_axis(index.set_names(frame.index.names)).reset_index(allow_duplicates=True)
    for k, kind in enumerate(flat.dtypes):
        if kind.kind == "O":
            flat.isetitem(k, flat.iloc[:, k].map(_guarded).to_numpy(object))
    return flat.rename(columns=_guarded).to_csv(index=False, lineterminator="\n").encode()


def toml_bytes(settings: Mapping[str, Any]) -> bytes:
    return tomli_w.dumps(settings).encode()


def versions() -> dict[str, str]:
    return {"ifmarket": __version__} | {
        name: metadata.version(name) for name in ("pyomo", "highspy", "numpy", "pandas")
    }


def _written_before(folder: Path) -> dict[str, str]:
    """Files that an earlier command left in the folder, with their digests."""
    try:
        return dict(json.loads((folder / "summary.json").read_text(encoding="utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def check_destination(folder: Path, source: Path | None) -> list[Path]:
    """Refuse a folder that holds inputs. Return the earlier results in it, which new ones replace."""
    if source is not None and folder.resolve() == source.resolve():
        raise InputError(f"{folder} is the scenario's own folder. Choose another --out, so that the inputs are kept.")
    if not folder.exists():
        return []
    if not folder.is_dir():
        raise InputError(f"{folder} is a file. --out needs a folder.")
    before = _written_before(folder)
    files = [path for path in folder.iterdir() if path.is_file()]
    ours = [p for p in files if p.name in before and sha256(p.read_bytes()).hexdigest() == before[p.name]]
    if theirs := sorted(p.name for p in files if p.name.lower() in INPUT_FILES and p not in ours):
        raise InputError(f"{folder} holds scenario files ({listing(theirs)}). Choose another --out, so they are kept.")
    return ours


def write_folder(folder: Path, files: Mapping[str, bytes], summary: Mapping[str, Any], source: Path | None) -> None:
    """Write the files and `summary.json`. They are staged first, and moved in only when all are complete."""
    earlier = check_destination(folder, source)
    names = {path.name for path in earlier}
    if "suppliers.csv" in names and "suppliers.csv" not in files:
        raise InputError(f"{folder} holds a scenario. Choose another --out, so that its inputs are kept.")
    # Results of other commands stay, but a scenario must not pick up the tables of the one that it replaces.
    stale = [path for path in earlier if path.name not in files] if "suppliers.csv" in files else []
    kept = {name: digest for name, digest in _written_before(folder).items() if name in names and not stale}
    digests = kept | {name: sha256(content).hexdigest() for name, content in files.items()}
    record = {
        "format_version": FORMAT_VERSION,
        "versions": versions(),
        **{"settings": {}, "seed": None, "solver": None, "engine": "closed-form", "warnings": []},
        **summary,
        "files": digests,
    }
    text = json.dumps(record, indent=2, ensure_ascii=False, default=str)
    # JSON has no infinity, so an open bound is written as null.
    text = json.dumps(json.loads(text, parse_constant=lambda _: None), indent=2, ensure_ascii=False)
    contents = {**files, "summary.json": f"{text}\n".encode()}
    if blocked := [name for name in contents if (folder / name).is_dir()]:
        raise InputError(f"{folder / blocked[0]} is a folder, so the results cannot be written there.")
    is_new = not folder.exists()
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".ifmarket-", dir=folder.parent if is_new else folder) as scratch:
            staging = Path(scratch, "staging")
            staging.mkdir()
            for name, content in contents.items():
                (staging / name).write_bytes(content)
            if is_new:
                staging.rename(folder)
                return
            for name in contents:
                os.replace(staging / name, folder / name)
            for path in stale:
                path.unlink()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None
