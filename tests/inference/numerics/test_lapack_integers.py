import ctypes
from types import SimpleNamespace

import pytest

from ift.inference.numerics import banded

new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)


def negated(monkeypatch, signature, integer, value):
    """Through a routine that puts minus its argument in the status."""

    @ctypes.CFUNCTYPE(None, ctypes.POINTER(integer), ctypes.POINTER(integer))
    def routine(argument, status):
        status[0] = -argument[0]

    exported = {signature.decode(): new_capsule(routine, signature, None)}
    monkeypatch.setattr(banded, "cython_lapack", SimpleNamespace(__pyx_capi__=exported))
    return banded._call(signature.decode(), value)


def test_integers_have_the_width_that_scipy_declares(monkeypatch):
    assert negated(monkeypatch, b"void (int *, int *)", ctypes.c_int, 7) == -7
    assert negated(monkeypatch, b"void (int64_t *, int64_t *)", ctypes.c_int64, 2**40) == -(2**40)


def test_an_unknown_width_is_refused(monkeypatch):
    with pytest.raises(RuntimeError, match="unknown width"):
        negated(monkeypatch, b"void (blas_int *, blas_int *)", ctypes.c_int, 7)
