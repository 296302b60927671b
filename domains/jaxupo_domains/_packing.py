"""Named fields packed into few uint32 words.

XLA runs one kernel for each array of a state, and the tree hashes each, so fewer are faster. The
rules of a domain still read and write named fields: the shifts and masks fuse away.
"""

import dataclasses
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxupo import BitSet
from jaxupo.problem.bitset import constant_words
from jaxupo.problem.exporting import EXPORTABLE, exportable
from jaxupo.problem.hashing import word

Fields = TypeVar("Fields")  # a NamedTuple of Count, Flag, BitSet and tuples of these
Count = Any  # an int32 scalar or a Python int, never negative
Flag = Any  # a boolean scalar or a Python bool


def full(size: int) -> BitSet:
    """The largest value of a bit set, for `Packing.up_to`."""
    words: list[Any] = constant_words(size, range(size))
    return BitSet(tuple(words), size)


class _Slot(NamedTuple):
    word: int
    shift: int
    width: int
    dtype: type


@dataclasses.dataclass(frozen=True)
class Packing(Generic[Fields]):
    """Where each field lies in the words."""

    structure: Any
    slots: tuple[_Slot, ...]

    @staticmethod
    def up_to(largest: Fields) -> "Packing[Fields]":
        """Room for each field up to its largest value: an int, True or `full(size)`."""
        leaves, structure = jax.tree.flatten(largest)
        used = [0] * len(leaves)
        slots = []
        for leaf in leaves:
            width = max(int(leaf).bit_length(), 1)
            place = next(place for place, bits in enumerate(used) if bits + width <= 32)
            dtype = {bool: np.bool_, int: np.int32, np.uint32: np.uint32}[type(leaf)]
            slots.append(_Slot(place, used[place], width, dtype))
            used[place] += width
        return Packing(structure, tuple(slots))

    def pack(self, fields: Fields) -> "Packed[Fields]":
        """The fields as a state. A value out of its range spoils its neighbours."""
        words: dict[int, Any] = {}
        for leaf, slot in zip(self.structure.flatten_up_to(fields), self.slots, strict=True):
            bits = word(leaf) << np.uint32(slot.shift) if slot.shift else word(leaf)
            words[slot.word] = words[slot.word] | bits if slot.word in words else bits
        return Packed(tuple(map(jnp.asarray, words.values())), self)


def _to_json(packing: Packing[Any]) -> Any:
    """The largest fields that fit, from which `Packing.up_to` builds the same packing."""
    names = {kind: name for name, kind in EXPORTABLE.items()}

    def plain(field: Any) -> Any:
        if isinstance(field, _Slot):
            return True if field.dtype is np.bool_ else (1 << field.width) - 1
        if isinstance(field, BitSet):
            return {"size": field.size}
        return {"type": names.get(type(field)), "fields": list(map(plain, field))}

    return plain(packing.structure.unflatten(packing.slots))


def _from_json(saved: Any) -> Packing[Any]:
    def largest(plain: Any) -> Any:
        if not isinstance(plain, dict):
            return plain
        if "size" in plain:
            return full(plain["size"])
        fields = tuple(map(largest, plain["fields"]))
        return EXPORTABLE[plain["type"]](*fields) if plain["type"] else fields

    return Packing.up_to(largest(saved))


@exportable("Packed", _to_json, _from_json)
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed(Generic[Fields]):
    """A state. Equal fields give equal words.

    Attributes:
        words: uint32 scalars.
        packing: Where each field lies.
    """

    words: tuple[jax.Array, ...]
    packing: Packing[Fields] = dataclasses.field(metadata={"static": True}, repr=False)

    def unpack(self) -> Fields:
        """The named fields. A batch of states gives a batch of each."""
        return self.packing.structure.unflatten(map(self._read, self.packing.slots))

    def _read(self, slot: _Slot) -> jax.Array:
        bits = self.words[slot.word]
        if slot.dtype is np.bool_:
            return (bits & np.uint32(1 << slot.shift)) != 0
        if slot.shift:
            bits = bits >> np.uint32(slot.shift)
        return (bits & np.uint32((1 << slot.width) - 1)).astype(slot.dtype)
