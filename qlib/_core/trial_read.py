"""A script that reads all of an HDF5 file from its input, or dies trying.

Its argument is the processor time that it may use, in seconds. Run as a file, it imports no qlib.
"""

import io
import signal
import sys
from typing import Any

import h5py


def _read_all(_: str, item: Any) -> None:
    dict(item.attrs)
    if isinstance(item, h5py.Dataset):
        item[()]


if __name__ == "__main__":
    content = io.BytesIO(sys.stdin.buffer.read())
    if hasattr(signal, "setitimer"):
        # Unhandled, this timer's signal ends the process even inside HDF5's own loops.
        signal.setitimer(signal.ITIMER_VIRTUAL, float(sys.argv[1]))
    with h5py.File(content) as file:
        _read_all("/", file)
        file.visititems(_read_all)
