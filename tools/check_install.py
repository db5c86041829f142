"""Install qlib as a user would, from a wheel or from git, and use it outside the checkout."""

import json
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
REPORTS = ("calls", "stays", "departures", "slots", "network")


def check(source: str, folder: Path) -> None:
    environment = {**os.environ, "JUPYTER_PATH": str(folder / "jupyter"), "QLIB_PROGRESS": "0"}
    for name in ("PYTHONPATH", "NUMBA_CACHE_DIR"):
        environment.pop(name, None)

    def run(program: str, *arguments: object) -> None:
        command = [folder / "env" / "bin" / program, *map(str, arguments)]
        subprocess.run(command, cwd=folder, env=environment, check=True)

    def kernels() -> dict[Path, int]:
        return {file: file.stat().st_mtime_ns for file in folder.glob("env/**/qlib/**/*.nb[ic]")}

    venv.create(folder / "env", with_pip=True)
    pip = ("python", "-m", "pip", "--quiet", "--disable-pip-version-check")
    if source == "git":
        run(*pip, "install", f"git+{ROOT.as_uri()}")
    else:
        run(*pip, "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
        run(*pip, "install", *folder.glob("*.whl"))

    # A registered kernel that cannot start: reports must use their own interpreter instead.
    decoy = folder / "jupyter" / "kernels" / "python3"
    decoy.mkdir(parents=True)
    spec = {"argv": ["false"], "display_name": "decoy", "language": "python"}
    (decoy / "kernel.json").write_text(json.dumps(spec))

    for name in REPORTS:
        run("qlib", "report", name)
        run("python", "-c", f"import qlib; qlib.load('reports/{name}.nc').summary()")
    compiled = kernels()
    for name in REPORTS:
        run("qlib", "report", name)
    if not compiled or kernels() != compiled:
        sys.exit("The second run compiled kernels again instead of reusing them.")

    run("qlib", "lessons", "lessons")
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        if not (folder / "lessons" / notebook.name).is_file():
            sys.exit(f"`qlib lessons` did not copy {notebook.name}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        check(sys.argv[1], Path(name))
    print(f"Installed from {sys.argv[1]}: all {len(REPORTS)} reports run, and reuse their kernels.")
