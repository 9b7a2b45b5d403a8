"""Creates the files of an empty store. docs/sweeps.md describes the format."""

import itertools
import json
import math
import shutil
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from jaxepi._errors import InputError
from jaxepi._running.storing.chunks import chunk_shape
from jaxepi._running.table import SweepTable

if TYPE_CHECKING:
    from zarr.core.buffer import Buffer
    from zarr.core.common import JSON

ROOT = "zarr.json"
_CHUNK_BYTES = 1 << 19
# Some versions of xarray read a variable in "days" as a duration. "day" is the same unit, and stays a number.
_DURATIONS = ("days", "hours", "minutes", "seconds")


def check_names(table: SweepTable) -> None:
    """Check that each variable's name is valid as the name of its folder."""
    for name in (*table.columns, *table.coords):
        if not name.strip(".") or name.startswith("__") or name == ROOT or set(name) & set("/\\\0"):
            raise InputError(
                f"A store cannot hold a variable named {name!r}: it is no folder's name. Rename it."
            )


def lay_out(path: Path, table: SweepTable, attrs: dict[str, object]) -> None:
    """Write everything but the runs. If the process is killed at any point, a second call completes it.

    The root comes first, which claims the folder. It is replaced last by one that lists every array.
    """
    files: dict[str, Buffer] = {}
    memory = MemoryStore(files)
    coords = {name: (dims, values, _stored(own)) for name, (dims, values, own) in table.coords.items()}
    sizes = table.design._sizes
    with warnings.catch_warnings():
        # Zarr warns that consolidated metadata and text are extensions of its format. xarray expects both.
        warnings.filterwarnings("ignore", ".*(Zarr format 3|Zarr V3) specification")
        skeleton = xr.Dataset(coords=coords, attrs=table.attrs | attrs)
        as_text = {
            name: each.astype(object) for name, each in skeleton.coords.items() if each.dtype.kind == "U"
        }
        skeleton.assign_coords(as_text).to_zarr(memory, zarr_format=3, consolidated=False)
        group = zarr.open_group(memory)
        for name, column in table.columns.items():
            row_bytes = column.dtype.itemsize * math.prod(column.shape)
            group.create_array(
                name,
                shape=(*sizes.values(), *column.shape),
                chunks=(*chunk_shape(tuple(sizes.values()), _CHUNK_BYTES // row_bytes), *column.shape),
                dtype=column.dtype,
                fill_value=table.blank(name),
                compressors=BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"),
                dimension_names=(*sizes, *column.dims),
                attributes=_stored(column.attrs),
            )
        claim = files[ROOT]
        zarr.consolidate_metadata(memory)
    finished = files.pop(ROOT)
    for key, content in ((ROOT, claim), *files.items(), (ROOT, finished)):
        _replace(path / key, content.to_bytes())


def rewrite_header(path: Path, header: dict[str, object]) -> None:
    root = json.loads((path / ROOT).read_bytes())
    root["attributes"]["jaxepi"] = header
    _replace(path / ROOT, json.dumps(root, indent=2).encode())


def _replace(target: Path, content: bytes) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_suffix(".partial")
    partial.write_bytes(content)
    partial.replace(target)


def sharing_a_folder(path: Path, table: SweepTable) -> tuple[str, str] | None:
    """Two variables that share a folder, as `r` and `R` do on a case-insensitive file system."""
    names = [name for name in (*table.columns, *table.coords) if (path / name).exists()]
    return next(((a, b) for a, b in itertools.combinations(names, 2) if (path / a).samefile(path / b)), None)


def take_back(path: Path, table: SweepTable) -> None:
    """Undo `lay_out`."""
    for name in (*table.columns, *table.coords):
        shutil.rmtree(path / name, ignore_errors=True)
    (path / ROOT).unlink()


def _stored(attrs: dict[str, "JSON"]) -> dict[str, "JSON"]:
    return attrs | {"units": str(attrs["units"])[:-1]} if attrs.get("units") in _DURATIONS else attrs
