"""Print qlib's requirements, with those of its tests, each pinned to its lowest declared version.

The linters are left out: their floors are not the user's, and their verdicts change by version.
"""

import tomllib
from pathlib import Path

LINTERS = ("ruff", "mypy")

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    for requirement in [*project["dependencies"], *project["optional-dependencies"]["test"]]:
        if not requirement.startswith(LINTERS):
            print(requirement.replace(">=", "=="))
