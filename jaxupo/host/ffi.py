"""A Python function as a named target of XLA's foreign function interface, on the CPU.

A program that calls the host by a name can be saved, which one with a Python callback cannot. The
structures are the leading fields of those in XLA's `c_api.h`, which only ever grow at their ends.
"""

import ctypes
from collections.abc import Callable
from ctypes import POINTER, Structure, c_int, c_int32, c_int64, c_size_t, c_void_p
from typing import Any

import jax

_API_VERSION = 0, 3
_METADATA_EXTENSION = 1

_handlers: list[Any] = []  # XLA holds only their addresses


class _Version(Structure):
    _fields_ = (("size", c_size_t), ("extension", c_void_p), ("major", c_int), ("minor", c_int))


class _Metadata(Structure):
    _fields_ = (("size", c_size_t), ("version", _Version), ("traits", ctypes.c_uint32))


class _Extension(Structure):
    _fields_ = (
        ("size", c_size_t),
        ("type", c_int),
        ("next", c_void_p),
        ("metadata", POINTER(_Metadata)),
    )


class _Buffer(Structure):
    _fields_ = (
        ("size", c_size_t),
        ("extension", c_void_p),
        ("dtype", c_int),
        ("data", POINTER(c_int32)),
        ("rank", c_int64),
        ("dimensions", POINTER(c_int64)),
    )


class _Buffers(Structure):
    _fields_ = (
        ("size", c_size_t),
        ("extension", c_void_p),
        ("count", c_int64),
        ("types", c_void_p),
        ("buffers", POINTER(POINTER(_Buffer))),
    )


class _CallFrame(Structure):
    _fields_ = (
        ("size", c_size_t),
        ("extension", POINTER(_Extension)),
        ("api", c_void_p),
        ("context", c_void_p),
        ("stage", c_int),
        ("arguments", _Buffers),
        ("results", _Buffers),
    )


def register(name: str, function: Callable[..., tuple[int, int]]) -> None:
    """A call gives int32[2], `function` of its first argument's int32 entries. It cannot raise."""

    @ctypes.CFUNCTYPE(c_void_p, POINTER(_CallFrame))
    def handler(pointer: Any) -> None:
        frame = pointer[0]
        if frame.extension and frame.extension[0].type == _METADATA_EXTENSION:
            metadata = frame.extension[0].metadata[0]
            metadata.version = _Version(ctypes.sizeof(_Version), None, *_API_VERSION)
            metadata.traits = 0
            return
        given, result = frame.arguments.buffers[0][0], frame.results.buffers[0][0].data
        result[0], result[1] = function(*given.data[: given.dimensions[0]])

    _handlers.append(handler)
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
