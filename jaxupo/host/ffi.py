"""A Python function as a named target of XLA's foreign function interface, on the CPU.

A program that calls the host by a name can be saved, which one with a Python callback cannot.
The structures that XLA passes are laid out from the `c_api.h` that jaxlib ships. So a changed
layout is followed, or else refused before any pointer is read.
"""

import ctypes
import operator
import re
from collections.abc import Callable
from ctypes import c_int32, c_int64, c_void_p
from pathlib import Path
from typing import Any

import jax

_API_VERSION = 0, 3  # which says what the members mean. XLA refuses one that it has dropped.
_METADATA_EXTENSION = 1
_NUMBERS = {
    "int": ctypes.c_int,
    "int32_t": c_int32,
    "int64_t": c_int64,
    "uint32_t": ctypes.c_uint32,
    "size_t": ctypes.c_size_t,
}

_handlers: list[Any] = []  # XLA holds only their addresses


class UnknownLayout(Exception):
    """The header is missing, or does not declare what is needed in a form that is understood."""


def register(name: str, function: Callable[..., tuple[int, int]]) -> None:
    """A call gives int32[2], `function` of its first argument's int32 entries. It cannot raise."""
    header = _read_header()
    frames = structure(header, "CallFrame", "extension_start", "args.args", "rets.rets")
    buffers = structure(header, "Buffer", "data", "dims")
    introduce = _introducer(header)

    def first(addresses: int) -> Any:
        return buffers.from_address(c_void_p.from_address(addresses).value)

    @ctypes.CFUNCTYPE(c_void_p, c_void_p)
    def handler(address: int) -> None:
        frame = frames.from_address(address)
        if frame.extension_start and introduce(frame.extension_start):
            return
        given, result = first(frame.args.args), first(frame.rets.rets)
        numbers = (c_int32 * c_int64.from_address(given.dims).value).from_address(given.data)
        (c_int32 * 2).from_address(result.data)[:] = list(function(*numbers))

    _handlers.append(handler)
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")


def _introducer(header: str) -> Callable[[int], bool]:
    """A function that answers an extension if it asks for the handler's version, and says so."""
    extensions = structure(header, "Metadata_Extension", "extension_base.type", "metadata")
    numbers = "api_version.major_version", "api_version.minor_version"
    answers = structure(header, "Metadata", *numbers, "traits")

    def introduce(address: int) -> bool:
        extension = extensions.from_address(address)
        if is_asked := extension.extension_base.type == _METADATA_EXTENSION:
            answer = answers.from_address(extension.metadata)
            answer.api_version.major_version, answer.api_version.minor_version = _API_VERSION
            answer.traits = 0
        return is_asked

    return introduce


def structure(header: str, name: str, *needed: str) -> Any:
    """The `ctypes.Structure` that the header declares as XLA_FFI_name, with these members."""
    layout = _c_type(header, f"XLA_FFI_{name}")
    try:
        operator.attrgetter(*needed)(layout())
    except AttributeError as error:
        raise UnknownLayout(str(error)) from None
    return layout


def _read_header() -> str:
    """Without its comments."""
    try:
        text = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    except OSError as error:
        raise UnknownLayout(str(error)) from None
    return re.sub(r"//.*|/\*(?s:.*?)\*/", "", text)


def _c_type(header: str, name: str) -> Any:
    if name.endswith("*"):
        return c_void_p
    if name in _NUMBERS:
        return _NUMBERS[name]
    if body := re.search(rf"struct {name} \{{([^}}]*);\s*\}}", header):
        members = [_member(header, each) for each in body[1].split(";")]
        return type(name, (ctypes.Structure,), {"_fields_": members})
    if re.search(rf"typedef enum \{{[^}}]*\}} {name};", header):
        return ctypes.c_int
    if alias := re.search(rf"typedef (\w+) {name};", header):
        return _c_type(header, alias[1])
    raise UnknownLayout(f"the type {name}")


def _member(header: str, declaration: str) -> tuple[str, Any]:
    if not (parts := re.fullmatch(r"\s*(?:const |struct )*(\w+\**) (\w+)", declaration)):
        raise UnknownLayout(f"the member {declaration.strip()}")
    return parts[2], _c_type(header, parts[1])
