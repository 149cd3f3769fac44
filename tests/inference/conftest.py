import pytest

from lpd.inference import slabs


@pytest.fixture
def solved(monkeypatch):
    """The slabs that were computed in this process."""
    seen, solve = [], slabs.Work.solve
    monkeypatch.setattr(
        slabs.Work, "solve", lambda s, slab, data: seen.append(slab) or solve(s, slab, data)
    )
    return seen
