"""`make report`: turn make's variables into a `qlib report` command that no shell has read.

They come through the environment, so a backtick or a dollar sign in a file's name is only text.
"""

import os
import shlex
import sys

from qlib._cli import main


def arguments() -> list[str]:
    notebook, data, parameters, check = (
        os.environ.get(name, "") for name in ("NOTEBOOK", "DATA", "PARAMS", "CHECK")
    )
    words = ["report"]
    if notebook:
        words.append(notebook)
    if data:
        words.append(f"--data={data}")
    if check:
        words.append("--check")
    if parameters.strip():
        try:
            words += ["-p", *shlex.split(parameters)]
        except ValueError:
            sys.exit(f"qlib: PARAMS has a quote that is never closed: {parameters}")
    return words


if __name__ == "__main__":
    sys.exit(main(arguments()))
