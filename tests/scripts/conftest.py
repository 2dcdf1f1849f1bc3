import pytest

from tests.cli import shortcuts


@pytest.fixture(scope="module", autouse=True)
def quick_hydra():
    with pytest.MonkeyPatch.context() as patch:
        shortcuts.take(patch.setattr)
        yield
