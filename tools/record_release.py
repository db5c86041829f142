"""Record what a release promises, as fixtures in tests/release/NAME.

Run it once for each release, with that release's qlib importable:

    python -m tools.record_release NAME [CHECKOUT]
"""

import io
import json
import re
import sys
import warnings
from pathlib import Path

import numpy as np

import qlib
from tests.release import fits, surface

ROOT = Path(__file__).parents[1]
SEEDS = 20


def examples(checkout: Path) -> dict[str, dict[str, list]]:
    """The code, command lines and sample files of the README and of each page of the manual."""
    found = {}
    for page in [checkout / "README.md", *sorted(checkout.glob("docs/*.md"))]:
        text = page.read_text("utf-8")
        blocks = {
            language: re.findall(rf"^```{language}\n(.*?)^```", text, re.S | re.M)
            for language in ("python", "sh", "toml")
        }
        blocks["csv"] = []
        for introduction, sample in re.findall(r"(.*)\n\n```csv\n([^`]*)```", text):
            options = dict(re.findall(r'`(\w+)="(.+?)"`', introduction))
            log = qlib.read_log(io.StringIO(sample), **options)
            blocks["csv"].append({"text": sample, "options": options, "log": log.to_csv()})
        if any(blocks.values()):
            found[page.name] = {language: parts for language, parts in blocks.items() if parts}
    return found


def saved_fits(folder: Path) -> dict[str, dict]:
    """Save a fit of each model; return what each holds, and its decision over several seeds."""
    found = {}
    for model in fits.MODELS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", qlib.QlibWarning)
            fits.fresh_fit(model).save(folder / f"{model}.nc")
        fit = qlib.load(folder / f"{model}.nc")
        decisions = [fits.decision(fit, seed) for seed in range(SEEDS)]
        found[model] = {
            "contents": fits.contents(fit),
            "decision": {"mean": np.mean(decisions), "sd": np.std(decisions, ddof=1)},
        }
    return found


def main(name: str, checkout: Path = ROOT) -> None:
    folder = ROOT / "tests" / "release" / name
    if folder.exists():
        sys.exit(f"{folder} exists, and a release's record is never remade.")
    folder.mkdir()
    parts = {
        "surface": surface.record(checkout),
        "examples": examples(checkout),
        "fits": saved_fits(folder),
    }
    for part, content in parts.items():
        text = json.dumps(content, indent=1, ensure_ascii=False)
        # A short list of plain values reads better, and diffs better, on one line.
        text = re.sub(r"\[\n[^\[\]{}]{,120}\]", lambda m: re.sub(r"\n\s*", " ", m[0]), text)
        (folder / f"{part}.json").write_text(text + "\n", "utf-8")


if __name__ == "__main__":
    main(sys.argv[1], *map(Path, sys.argv[2:]))
