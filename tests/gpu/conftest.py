"""Each test here runs on CuPy where there is a GPU, and otherwise on the stand-in. A process can hold only one."""

import functools
import importlib.util
import sys

import pytest

from . import stand_in


@functools.cache
def has_card():
    return importlib.util.find_spec("cupy") is not None and importlib.import_module("cupy").cuda.is_available()


@pytest.fixture(params=["stand-in", "card"])
def cupy(request, monkeypatch):
    if request.param == "card":
        if not has_card():
            pytest.skip("CuPy is not installed, or finds no GPU")
    elif has_card():
        pytest.skip("there is a GPU, so CuPy itself is tested")
    else:
        for name, module in stand_in.modules().items():
            monkeypatch.setitem(sys.modules, name, module)
    return sys.modules["cupy"]


@pytest.fixture
def is_stand_in(cupy):
    return cupy.ndarray is stand_in.ndarray


@pytest.fixture
def sparse(cupy):
    importlib.import_module("cupyx.scipy.sparse.linalg")
    return sys.modules["cupyx.scipy.sparse"]


@pytest.fixture
def meter(is_stand_in):
    if not is_stand_in:
        pytest.skip("only the stand-in counts copies")
    stand_in.METER.copies.clear()
    return stand_in.METER
