"""Calling the host by name follows XLA's header, or is given up without a crash."""

import ctypes
import logging
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxupo
from jaxupo.host import callbacks, ffi

HEADER = "xla/ffi/api/c_api.h"
CHANGES = {
    "a renamed member": ("void** rets;", "void** results;"),
    "an unknown type": ("XLA_FFI_DataType dtype;", "long double dtype;"),
    "an array": ("int64_t* dims;", "int64_t dims[8];"),
    "a union": ("XLA_FFI_Args args;", "union { int a; int b; } c; XLA_FFI_Args args;"),
    "a condition": ("int64_t rank;", "\n#if RANKS\n int64_t rank;\n#endif\n"),
    "a missing structure": ("struct XLA_FFI_Metadata {", "struct XLA_FFI_Other {"),
}


def test_xla_calls_a_function_with_its_numbers():
    jax.devices("cpu")
    ffi.register("sum_and_count", lambda *numbers: (sum(numbers), len(numbers)))
    call = jax.ffi.ffi_call("sum_and_count", jax.ShapeDtypeStruct((2,), np.int32))
    assert jax.jit(call)(np.array([5, -(2**30), 7], np.int32)).tolist() == [12 - 2**30, 3]


def test_a_new_member_moves_those_after_it():
    def offset(members):
        header = f"typedef enum {{ A = 1 }} Kind; struct XLA_FFI_Buffer {{ {members} }};"
        return ffi.structure(header, "Buffer", "data").data.offset

    assert offset("Kind kind; int32_t data;") == 4
    assert offset("Kind kind; const char* new; int32_t data;") == 2 * ctypes.sizeof(ctypes.c_void_p)


@pytest.mark.parametrize("change", CHANGES)
def test_a_header_that_is_not_understood_is_refused(change, tmp_path, monkeypatch):
    text, (old, new) = Path(jax.ffi.include_dir(), HEADER).read_text("utf-8"), CHANGES[change]
    assert old in text
    (tmp_path / HEADER).parent.mkdir(parents=True)
    (tmp_path / HEADER).write_text(text.replace(old, new), "utf-8")
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    with pytest.raises(ffi.UnknownLayout):
        ffi.register("never", divmod)


@pytest.mark.filterwarnings("ignore:A decision took")
def test_without_the_header_a_timed_run_plays_and_is_not_kept(tmp_path, monkeypatch, caplog):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(jax.ffi, "include_dir", lambda: str(tmp_path))
    monkeypatch.setattr(callbacks, "can_call_by_name", callbacks.can_call_by_name.__wrapped__)
    caplog.set_level(logging.INFO, "jaxupo")
    for _ in range(2):
        options = {"agent": "mcts", "episodes": 1, "seconds": 0.001, "cache": True}
        assert jaxupo.evaluate(jaxupo.make("bandit"), **options).iterations >= 1
    assert caplog.messages == ["Compiling mcts for bandit..."] * 2
