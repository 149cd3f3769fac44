"""These tests run on a real GPU under LPD_TEST_GPU=1, and otherwise on stand-ins."""

import importlib
import os

import astra_stand_in
import cuda_stand_in
import pytest

from lpd.ct.projectors import choice


@pytest.fixture
def gpu(monkeypatch):
    if os.environ.get("LPD_TEST_GPU"):
        yield
        return
    if not choice.import_problem("astra"):
        astra_stand_in.stand_in_for(importlib.import_module("astra"), monkeypatch)
    if not choice.import_problem("triton"):
        cuda_stand_in.interpret_triton(monkeypatch)
    with cuda_stand_in.standing_in(monkeypatch):
        yield


@pytest.fixture
def stand_in(gpu, monkeypatch):
    """For tests that count calls or make them fail."""
    if os.environ.get("LPD_TEST_GPU"):
        pytest.skip("needs the stand-in")
    monkeypatch.setattr(astra_stand_in, "failures", [])
    monkeypatch.setattr(choice, "_probed", set())
