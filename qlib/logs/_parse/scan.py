"""Where the tags and attributes lie in a stretch of XML. Only XML needs this file, and so numba."""

import numpy as np

from qlib._core.jit import kernel

OPEN, SHUT, SLASH, COLON, EQUALS, SPACE, QUOTE, APOSTROPHE = b"<>/:= \"'"


@kernel
def scan(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tags and the attributes of well-formed XML that has no comments or declarations.

    A tag's row holds the positions of its "<", of the start and the stop of its name (without any
    prefix), and of the byte after its ">"; that is 0 if the data end first. An attribute's row
    holds its tag's number, and the starts and stops of its name and of its value.
    """
    most_tags = most_attributes = 0
    for byte in data:
        most_tags += byte == OPEN
        most_attributes += byte == EQUALS
    tags = np.zeros((most_tags, 4), np.int64)
    attributes = np.zeros((most_attributes, 5), np.int64)
    tag = attribute = -1
    word_start = word_stop = quote = 0
    in_tag = in_name = awaits_value = False
    for at in range(len(data)):
        byte = data[at]
        if quote:
            if byte == quote:
                attributes[attribute, 4], quote = at, 0
        elif not in_tag:
            if byte == OPEN:
                tag += 1
                tags[tag, 0], tags[tag, 1] = at, at + 1
                in_tag = in_name = True
        elif byte == SHUT:
            tags[tag, 3] = at + 1
            in_tag = False
        elif in_name:
            if byte <= SPACE:
                in_name = False
            elif byte == COLON or (byte == SLASH and at == tags[tag, 1]):
                tags[tag, 1] = at + 1
            elif byte != SLASH:
                tags[tag, 2] = at + 1
        elif byte == EQUALS:
            attribute += 1
            attributes[attribute, 0] = tag
            attributes[attribute, 1], attributes[attribute, 2] = word_start, word_stop
            awaits_value = True
        elif awaits_value and byte in (QUOTE, APOSTROPHE):
            attributes[attribute, 3], quote, awaits_value = at + 1, byte, False
        elif byte > SPACE:
            if at > word_stop:
                word_start = at
            word_stop = at + 1
    return tags[: tag + 1], attributes[: attribute + 1]
