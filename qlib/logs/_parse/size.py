"""The limits on a file's size, each checked before the memory that it guards is taken."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from qlib._core import limits
from qlib._core.errors import QlibError

COLUMNS = 16_384
"""As many as a spreadsheet has."""
LINE_BYTES = 1_000_000
EXPANSION = 200
"""How many times its own size a compressed file may unpack to. Real logs reach 5 to 60."""
FREE_BYTES = 10_000_000
"""Up to this size, a file may have been compressed by any amount."""

# The limits on text and on cells allow this much for each row that a file may have.
_BYTES_A_ROW = 200
_CELLS_A_ROW = 10
_BLOCK = 1 << 20


def check_size(rows: int, name: str, columns: int = 1) -> None:
    """Refuse a table with too many rows, columns or cells."""
    if rows > limits.ROWS:
        raise QlibError(
            f"{name} has more than {limits.ROWS:,} rows, which is qlib's limit. Split it, for "
            "example by month or by queue."
        )
    if columns > COLUMNS:
        raise QlibError(
            f"{name} has more than {COLUMNS:,} columns, which is qlib's limit. Export only the "
            "columns that describe the queue, with one row to a line."
        )
    if rows * columns > _CELLS_A_ROW * limits.ROWS:
        raise QlibError(
            f"{name} has more than {_CELLS_A_ROW * limits.ROWS:,} cells, which is qlib's limit. "
            "Split it, or export fewer columns."
        )


def check_unpacked(size: int, packed: int, name: str) -> None:
    """Refuse text that is too long, or that has grown from `packed` bytes as no real log does."""
    if size > _BYTES_A_ROW * limits.ROWS:
        raise QlibError(
            f"{name} holds more than {_BYTES_A_ROW * limits.ROWS:,} bytes of text, which is "
            "qlib's limit. Split it, or export fewer columns."
        )
    if size > max(FREE_BYTES, EXPANSION * packed):
        raise QlibError(
            f"{name} unpacks to more than {EXPANSION} times its size, which is qlib's limit: its "
            "rows, columns or lines repeat as those of a real log do not. If it is one, unpack it "
            "(or save the sheet as CSV) and give that file."
        )


def check_lines(file: IO[bytes], name: str) -> None:
    """Check the number and length of a text's lines without holding it, and go back to the top."""
    feeds = returns = size = open_line = 0
    while block := file.read(LINE_BYTES):
        feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
        size += len(block)
        check_size(max(feeds, returns) - 1, name)
        check_unpacked(size, size, name)
        # No line inside a block is over the limit, so only the one that runs into it can be.
        ends = [end for end in (block.find(b"\n"), block.find(b"\r")) if end >= 0]
        if open_line + min(ends, default=len(block)) > LINE_BYTES:
            raise QlibError(
                f"{name} has a line of more than {LINE_BYTES:,} bytes, which is qlib's limit. "
                "Export it with one row to a line."
            )
        last_end = max(block.rfind(b"\n"), block.rfind(b"\r"))
        open_line = len(block) - last_end - 1 if ends else open_line + len(block)
    file.seek(0)


@contextmanager
def within_memory() -> Iterator[None]:
    """Explain a file that is within every limit, and yet too much for this machine."""
    try:
        yield
    except MemoryError:
        raise QlibError(
            "The log needs more memory than this process may use. Split it, for example by month "
            "or by queue, or export fewer columns."
        ) from None


def bounded(stream: IO[bytes], packed: IO[bytes], name: str) -> IO[bytes]:
    """The stream that unpacks a `packed` file, made to refuse as soon as it has grown too far."""
    return io.BufferedReader(_Bounded(stream, packed, name), _BLOCK)


class _Bounded(io.RawIOBase):
    def __init__(self, stream: IO[bytes], packed: IO[bytes], name: str) -> None:
        self._stream, self._packed, self._name = stream, packed, name

    def readinto(self, buffer: Any) -> int:
        block = self._stream.read(min(len(buffer), _BLOCK))
        check_unpacked(self._stream.tell(), self._packed.tell(), self._name)
        buffer[: len(block)] = block
        return len(block)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            # Finding the end unpacks all that comes before it.
            while self.read(_BLOCK):
                pass
        return self._stream.seek(offset, whence)

    def tell(self) -> int:
        return self._stream.tell()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True
