"""`pytest -p cuda_stand_in.plugin` runs CuPy on the stand-in, or skips every test and says why."""

from collections.abc import Iterator

import pytest

from . import Unavailable, install, raise_pending_fault

try:
    install()
    _obstacle = None
except Unavailable as error:
    _obstacle = f"no stand-in for CUDA: {error}"


def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    if _obstacle:
        for item in items:
            item.add_marker(pytest.mark.skip(reason=_obstacle))


@pytest.fixture(autouse=True)
def _no_fault_on_the_device() -> Iterator[None]:
    yield
    raise_pending_fault()
