"""What pytest does for both the tests and the notebooks."""

import os

import pytest

os.environ["QLIB_PROGRESS"] = "0"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    no_data = pytest.mark.skip(reason="needs public data: set QLIB_DATA (see docs/data.md)")
    lacking = {
        path
        for path in {item.path for item in items if item.path.suffix == ".ipynb"}
        if "QLIB_DATA" in path.read_text("utf-8") and not os.environ.get("QLIB_DATA")
    }
    for item in items:
        if item.path in lacking:
            item.add_marker(no_data)
        # One worker for each package, so that two do not compile the same kernels at once.
        package = item.path.parent.name
        item.add_marker(pytest.mark.xdist_group(item.path.stem if package == "tests" else package))
