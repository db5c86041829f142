"""Seeded damage to good inputs, and the rule that each must give a result or a `QlibError`.

`QLIB_FUZZ=20 pytest tests/fuzz` tries twenty times as many inputs.
"""

import os
import random
import re
import time
import traceback
import warnings

from qlib import QlibError, QlibWarning

EFFORT = float(os.environ.get("QLIB_FUZZ", "1"))
# These inputs take milliseconds. The bound catches only a blow-up, on any machine.
MOST_CPU_SECONDS = 20

ODD_WORDS = [
    "", " ", "0", "-1", "-0", "1e308", "-1e308", "1e-320", "1e999", "inf", "nan", "9" * 19,
    "9" * 400, "0.5", "1,5", "1.2.3", "٣", "²", "é", "\ufeff", "\x00", "\\", '"', "'", "#", "%",
    "{", "[", "(", "*", "0000-00-00", "9999-12-31 23:59:59", "1677-01-01", "2024-02-30",
    "31/12/99", "25:61", "0:00", "2024-03-13T09:00:00+25:00", "2024-03-13T09:00:00Z",
    "99999999999:00:00", "1e20 days", "P9999999D", "#REF!", "true", "none", "Total", "arrival",
    "end", "count", "queue", "exit", "served", "x" * 5000, "1e99",
]  # fmt: skip
ODD_VALUES = [
    None, True, 0, -1, 3, 10**30, 0.5, -0.5, 1e308, float("inf"), float("nan"), "", "?", "a:b",
    "\x00", "exit", "%", "%Y%Y", "(", "../x", [], [[]], [1], ["a", "a"], [None], {}, {"a": 1},
    {"a": {}}, {"a": None}, {"arrival": []}, "9" * 5000,
]  # fmt: skip


def seeded(name, count):
    """A generator for each of `count` trials; more effort extends the same sequence."""
    return (random.Random(f"{name} {trial}") for trial in range(round(count * EFFORT)))


def damaged(data, rng):
    """Text with one to three things done to its words, lines or bytes."""
    for _ in range(rng.randint(1, 3)):
        data = rng.choice([_word, _word, _word, _column, _lines, damaged_bytes])(data, rng)
    return data


def damaged_bytes(data, rng):
    at, length = rng.randrange(len(data) + 1), rng.choice([1, 1, 4, 40, len(data)])
    return data[:at] + rng.choice([b"", rng.randbytes(1), bytes(4)]) + data[at + length :]


def _word(data, rng):
    words = list(re.finditer(rng.choice([rb"\w+", rb'[^,;|\t\n"<>=]+']), data))
    if not words:
        return data
    old = rng.choice(words)
    new = rng.choice(ODD_WORDS).encode() if rng.random() < 0.8 else rng.choice(words)[0]
    if rng.random() < 0.2:
        return data.replace(old[0], new[:40])
    return data[: old.start()] + new + data[old.end() :]


def _column(data, rng):
    head, _, body = data.partition(b"\n")
    pattern, new = rb"(?m)^((?:[^,\n]*,){%d})[^,\n]*" % rng.randrange(6), rng.choice(ODD_WORDS)
    return head + b"\n" + re.sub(pattern, lambda found: found[1] + new[:40].encode(), body)


def _lines(data, rng):
    lines = data.split(b"\n")
    one, other = sorted(rng.choices(range(len(lines) + 1), k=2))
    middle = lines[one:other]
    return b"\n".join(lines[:one] + rng.choice([[], middle * 2, middle[::-1]]) + lines[other:])


def survives(read, inputs):
    """Fail with the shortest input for each way in which `read` breaks the rule."""
    failures, results = {}, 0
    for given in inputs:
        begun = time.process_time()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", QlibWarning)
                warnings.simplefilter("error", RuntimeWarning)
                read(given)
            results += 1
        except QlibError:
            pass
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in compiled code is no `Exception`.
            frames = traceback.extract_tb(error.__traceback__)
            ours = [frame for frame in frames if f"{os.sep}qlib{os.sep}" in frame.filename]
            last = (ours or frames)[-1]
            place = f"{type(error).__name__} at {os.path.basename(last.filename)}:{last.lineno}"
            failures.setdefault(place, []).append(f"{error!s:.150} <- {given!r}")
        if time.process_time() - begun > MOST_CPU_SECONDS:
            failures.setdefault("too slow", []).append(repr(given))
    report = [f"{place}: {min(found, key=len):.700}" for place, found in failures.items()]
    assert not failures, "\n".join(report)
    assert results, "every input was refused, so the damage is too coarse to test anything"
