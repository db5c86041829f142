"""What pytest does for both the tests and the notebooks."""

import os
from collections.abc import Generator

import pytest

os.environ["QLIB_PROGRESS"] = "0"
os.environ["QLIB_VERIFY"] = "1"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    from tools.execute_notebooks import lacks_data

    no_data = pytest.mark.skip(reason="needs public data: set QLIB_DATA (see docs/data.md)")
    notebooks = {item.path for item in items if item.path.suffix == ".ipynb"}
    lacking = set(filter(lacks_data, notebooks))
    for item in items:
        if item.path in lacking:
            item.add_marker(no_data)
        # One worker for each package, so that two do not compile the same kernels at once. A
        # notebook's cells share a kernel, and so a worker.
        package = item.path.parent.name
        if item.path in notebooks or package in ("tests", "analyses"):
            item.add_marker(pytest.mark.xdist_group(item.path.name))
        elif package != "notebooks":  # re-runs of lessons are long, and fill the workers' last gaps
            item.add_marker(pytest.mark.xdist_group(package))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, None, None]:
    """Compare a cell's key figures within Monte Carlo error, where nbval would want every digit."""
    if item.path.suffix != ".ipynb":
        return (yield)
    from qlib._core.key_figures import moved, recorded

    if saved := recorded(item.cell.outputs):
        item.options["check"] = False
    yield
    changes = moved(saved, recorded(item.test_outputs))
    assert changes.empty, f"Key figures of {item.path.name} have moved:\n{changes.to_string()}"
