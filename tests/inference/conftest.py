import pytest

from lpd.ct.inference import pipeline, slabs


@pytest.fixture
def solved(monkeypatch):
    """The slabs that were computed in this process, without those of the page's FBP."""
    monkeypatch.setattr(pipeline, "fbp_copy", lambda *_: None)
    seen, solve = [], slabs.Work.solve
    monkeypatch.setattr(
        slabs.Work, "solve", lambda s, slab, data: seen.append(slab) or solve(s, slab, data)
    )
    return seen
