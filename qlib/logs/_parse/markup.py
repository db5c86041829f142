"""XML as arrays of tags, a block at a time. No entity that a file declares is ever expanded.

Expat checks that the text is well formed, but is given no handler for elements: a call to Python
for each would cost several times all the rest of the reading.
"""

import codecs
import html
import re
from collections.abc import Callable, Iterator
from typing import IO, NamedTuple
from xml.parsers import expat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qlib._core.errors import QlibError

_BLOCK = 1 << 20
# Comments, instructions, the document's type and literal text; or one of them that is not yet over.
_NO_TAG = re.compile(
    rb"<(?:!--.*?-->|\?.*?\?>|!DOCTYPE[^>]*>|!\[CDATA\[(?P<literal>.*?)\]\]>|(?P<open>[!?].*))",
    re.DOTALL,
)
_ENCODING = re.compile(rb"<\?xml[^>]*encoding\s*=\s*.([\w.-]+)")


class Tags(NamedTuple):
    """The tags in a block of `data`, in order, and their attributes.

    `names`, `texts`, `keys` and `values` have a start and a stop in each row. A tag's text runs up
    to the next tag, and `owners` has the number of each attribute's tag. `depth` is 1 for the tags
    of the root, 2 for those of its children, and so on.
    """

    data: np.ndarray
    opening: np.ndarray
    depth: np.ndarray
    names: np.ndarray
    texts: np.ndarray
    owners: np.ndarray
    keys: np.ndarray
    values: np.ndarray

    def named(self, name: str) -> np.ndarray:
        """A mask of the tags that open an element of this name, under any prefix."""
        return _spelling(self.data, self.names, self.opening, name)

    def attribute(self, key: str, tags: np.ndarray) -> pa.Array:
        """One attribute of the tags in a mask; null where a tag lacks it."""
        found = _spelling(self.data, self.keys, tags[self.owners], key)
        has_it = np.zeros(len(tags), bool)
        has_it[self.owners[found]] = True
        return spread(_strings(self.data, self.values.compress(found, axis=0)), has_it[tags])

    def text(self, tags: np.ndarray) -> pa.Array:
        """The text that follows each of the tags in a mask."""
        return _strings(self.data, self.texts.compress(tags, axis=0))


def blocks(stream: IO[bytes], name: str, whole: str) -> Iterator[Tags]:
    """A document's tags, in blocks that each stop where an element named `whole` does."""
    from qlib.logs._parse.scan import scan

    parser, block = _parser(name), stream.read(_BLOCK)
    decoder = codecs.getincrementaldecoder(_encoding(block))()
    pending, depth = b"", 0
    while block:
        parser.Parse(block)
        text, unfinished = _tags_alone(pending + decoder.decode(block).encode())
        # Reading as much again as is pending keeps the time linear, however long an element is.
        block = stream.read(max(_BLOCK, len(pending)))
        data = np.frombuffer(text, np.uint8)
        tags, attributes = scan(data)
        tags = tags[: np.count_nonzero(tags[:, 3])]
        opening, empty = data[tags[:, 0] + 1] != ord("/"), data[tags[:, 3] - 2] == ord("/")
        closing = empty | ~opening
        ends = _spelling(data, tags[:, 1:3], closing, whole) if block else closing
        count = np.flatnonzero(ends).max(initial=-1) + 1
        if count:
            tags, opening, closing = tags[:count], opening[:count], closing[:count]
            attributes = attributes[: np.searchsorted(attributes[:, 0], count)]
            after = depth + np.cumsum(opening) - np.cumsum(closing)
            stops = np.where(closing, tags[:, 3], np.roll(tags[:, 0], -1))
            yield Tags(
                data,
                opening,
                depth=after + closing,
                names=tags[:, 1:3],
                texts=np.column_stack([tags[:, 3], stops]),
                owners=attributes[:, 0],
                keys=attributes[:, 1:3],
                values=attributes[:, 3:],
            )
            text, depth = text[tags[-1, 3] :], after[-1]
        pending = text + unfinished
    parser.Parse(b"", True)


def elements(stream: IO[bytes], name: str) -> list[tuple[str, dict[str, str]]]:
    """Each element of a short document: its name, without any prefix, and its attributes."""
    found, parser = [], _parser(name)
    parser.StartElementHandler = lambda tag, keys: found.append((tag.rpartition(":")[2], keys))
    parser.ParseFile(stream)
    return found


def spread(values: pa.Array, places: np.ndarray) -> pa.Array:
    """Values laid in turn at the places in a mask, with nulls between them."""
    if places.all():
        return values
    return values.take(pa.array(np.cumsum(places) - 1, mask=~places))


def last_before(mask: np.ndarray) -> np.ndarray:
    """For each position, the latest one up to it that is in the mask; -1 if there is none."""
    return np.maximum.accumulate(np.where(mask, np.arange(len(mask)), -1))


def _parser(name: str) -> expat.XMLParserType:
    def refuse(root: str, system: str | None, public: str | None, declares: int) -> None:
        if declares:
            raise QlibError(
                f"{name} declares entities, which no log has a use for and qlib does not expand. "
                "Remove its <!DOCTYPE ...>."
            )

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse
    return parser


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-le" if head[0] else "utf-16-be"
    declared = _ENCODING.match(head)
    return declared[1].decode() if declared else "utf-8"


def _tags_alone(text: bytes) -> tuple[bytes, bytes]:
    """XML with nothing but tags and their text, and apart from it any comment that is not over."""
    found = list(_NO_TAG.finditer(text)) if b"!" in text or b"?" in text else []
    if not found:
        return text, b""
    plain = _NO_TAG.sub(lambda part: html.escape((part["literal"] or b"").decode()).encode(), text)
    return plain, found[-1][0] if found[-1]["open"] else b""


def _spelling(data: np.ndarray, spans: np.ndarray, among: np.ndarray, word: str) -> np.ndarray:
    """A mask of the spans of the data, `among` those marked, that spell a word."""
    mask = among & (spans[:, 1] - spans[:, 0] == len(word))
    starts = spans[:, 0][mask]
    letters = [data[offset:][starts] == letter for offset, letter in enumerate(word.encode())]
    mask[mask.copy()] = np.all(letters, axis=0)
    return mask


def _strings(data: np.ndarray, spans: np.ndarray) -> pa.Array:
    """The text of spans that are in order, with references such as &amp; resolved."""
    if not len(spans):
        return pa.array([], pa.large_string())
    # Cut at every start and stop, the data are the spans and what lies between them in turn.
    cuts = pa.py_buffer(np.ascontiguousarray(spans))
    pieces = pa.LargeStringArray.from_buffers(spans.size - 1, cuts, pa.py_buffer(data))
    strings = pieces.take(np.arange(0, spans.size, 2))
    if b"&" not in strings.buffers()[2].to_pybytes():
        return strings
    return changed(strings, "&", html.unescape)


def changed(strings: pa.Array, mark: str, change: Callable[[str], str]) -> pa.Array:
    """Strings, with a change made to the few that contain a mark."""
    marked = pc.match_substring(strings, mark)
    new = [change(string) for string in strings.filter(marked).to_pylist()]
    return pc.replace_with_mask(strings, marked, pa.array(new, strings.type))
