"""The saved form of a fit: netCDF in ArviZ's layout (see docs/fits.md)."""

import hashlib
import io
import json
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from qlib._core.errors import QlibError
from qlib._core.files import PathLike, atomic
from qlib._core.version import __version__

FORMAT_VERSION = 2

# A file ends with these bytes and the SHA-256 of all before them. HDF5 ignores such a tail.
_SEAL = b"\nqlib sha256\n"

_GROUPS = {
    "posterior": "posterior",
    "data": "observed_data",
    "latent": "latent",
    "sample_stats": "sample_stats",
}


def write(fields: Mapping[str, Any], path: PathLike) -> None:
    """Write the fields of a `Fit`."""
    notes = [note.to_json() for note in fields["notes"]]
    plain = {"model": fields["model"], "info": fields["info"], "notes": notes}
    header = json.dumps(plain, default=lambda value: value.tolist())
    groups = {group: fields[name] for name, group in _GROUPS.items() if fields[name].variables}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "qlib_format": FORMAT_VERSION,
        "qlib_version": __version__,
        "qlib_fit": header,
        "qlib_checksum": _checksum(header, groups),
    }
    # HDF5 can crash the interpreter when a disk fills under it, so it writes only to memory.
    content = bytes(tree.to_netcdf(engine="h5netcdf"))
    with atomic(path) as scratch, scratch.open("wb") as file:
        file.writelines([content, _SEAL, hashlib.sha256(content).digest()])


def read(path: PathLike) -> dict[str, Any]:
    """The fields of a `Fit`, or an error that says what is wrong with the file."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise QlibError(f"There is no saved fit at {file}. Check the path.")
    damaged = f"{file} is damaged, or is not a saved fit. Restore it from a copy, or fit again."
    try:
        content = file.read_bytes()
    except OSError as error:
        raise QlibError(f"Cannot read {file}: {error.strerror}. Check its permissions.") from error
    if not _safe_to_parse(content):
        raise QlibError(damaged)
    try:
        with xr.open_datatree(
            io.BytesIO(content), engine="h5netcdf", decode_timedelta=False
        ) as tree:
            attrs = dict(tree.attrs)
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        version = int(attrs["qlib_format"])
    except Exception as error:  # HDF5 reports damage through many exception types
        raise QlibError(damaged) from error
    if version > FORMAT_VERSION:
        raise QlibError(
            f"{file} was saved by qlib {attrs.get('qlib_version')} in format {version}, but this "
            f"qlib ({__version__}) reads formats up to {FORMAT_VERSION}. Upgrade qlib."
        )
    header = attrs.get("qlib_fit", "")
    if attrs.get("qlib_checksum") != _checksum(header, groups):
        raise QlibError(damaged)
    # Format 1 differs only in holding its notes as bare text, which `Fit` also takes.
    fields = json.loads(header)
    for name, group in _GROUPS.items():
        fields[name] = groups.get(group, xr.Dataset()).drop_encoding()
    return fields


def _safe_to_parse(content: bytes) -> bool:
    """Whether HDF5 can be trusted with these bytes: on damaged ones it can loop for ever.

    A sealed file must match its digest. One with no seal, from format 1 or rewritten by another
    program, is first read through by a child process, which has only so much processor time.
    """
    body, seal, digest = content.rpartition(_SEAL)
    if seal and len(digest) == hashlib.sha256().digest_size:
        return hashlib.sha256(body).digest() == digest
    seconds = 2 + len(content) / 20e6
    trial = [sys.executable, "-P", str(Path(__file__).with_name("trial_read.py")), str(seconds)]
    try:
        done = subprocess.run(trial, input=content, capture_output=True, timeout=30 * seconds)
    except subprocess.TimeoutExpired:
        return False
    return done.returncode == 0


def _checksum(header: str, groups: Mapping[str, xr.Dataset]) -> str:
    """A digest of the values, blind to the widths and time units that netCDF may change."""
    digest = hashlib.sha256(header.encode())
    for group in sorted(groups):
        for name in sorted(groups[group].variables, key=str):
            values = groups[group][name].to_numpy()
            digest.update(f"{group}/{name}{values.shape}".encode())
            if values.dtype.kind in "biuf":
                digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
            elif values.dtype.kind in "OU":
                digest.update("\0".join(map(str, values.ravel())).encode())
    return digest.hexdigest()
