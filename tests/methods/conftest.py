import pytest

from torchda.analysis import tiles


@pytest.fixture
def both(monkeypatch):
    """What a function gives with one table of weights, and with many small tiles."""

    def run(function, kept=True):
        dense = function()
        with monkeypatch.context() as patch:
            sizes = {"DENSE_PAIRS": 0, "TILE": 8, "AT_ONCE": 300, "KEPT_PAIRS": 10**9 * kept}
            for name, value in sizes.items():
                patch.setattr(tiles, name, value)
            made, begin = [], tiles.Tiles.__init__
            patch.setattr(tiles.Tiles, "__init__", lambda *x: made.append(begin(*x)))
            tiled = function()
        assert made
        return dense, tiled

    return run
