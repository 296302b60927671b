"""A policy's file: one line of JSON, with a format version and a checksum. It holds no code."""

import base64
import itertools
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxupo.actions.legality import blank_action
from jaxupo.errors import JaxupoError
from jaxupo.host.files import Damaged, read_sealed, write_sealed
from jaxupo.learning.curve import Curve
from jaxupo.learning.features import Encoding
from jaxupo.learning.network import Layer
from jaxupo.learning.weights import Trend, Weights, abstract_entries, first_weights
from jaxupo.pictures import File
from jaxupo.problem.calls import abstract_start, describe
from jaxupo.problem.domain import Domain
from jaxupo.problem.spaces import Box, pieces
from jaxupo.vetting.sight import sight_of

_KIND = "jaxupo policy"
_MOST_BYTES = 2**28  # several times the largest policy


def write(file: File, domain: Domain, weights: Weights, curve: Curve | None) -> None:
    record = {
        "kind": _KIND,
        "domain": domain.name,
        "shape": shape_of(domain),
        "curve": curve and [np.asarray(column).tolist() for column in curve],
        "weights": [np.asarray(weights.angles).tolist(), *jax.tree.map(_packed, weights[1:])],
    }
    write_sealed(Path(file), record)


def read(file: File, domain: Domain) -> tuple[Weights, Any]:
    """And the curve, or None."""
    path = Path(file)
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise Damaged("it is larger than any policy")
        record = json.loads(read_sealed(path))
        if record.get("kind") != _KIND:
            raise Damaged("it holds something else")
        check_shape(f"{path} was learned on {record['domain']}", record["shape"], domain)
        weights, curve = _weights(*record["weights"]), record["curve"]
        like = first_weights(domain, weights.angles, np.random.default_rng(0))
        if jax.tree.map(np.shape, weights) != jax.tree.map(np.shape, like):
            raise Damaged("its networks have other sizes")
        return weights, curve and Curve._make([*map(np.array, curve[:4]), *curve[4:]])
    except JaxupoError:
        raise
    except OSError as error:
        raise JaxupoError(f"Cannot read {path}: {error.strerror}. Check the name.") from error
    except (Damaged, ValueError, TypeError, KeyError) as error:
        raise JaxupoError(
            f"{path} is damaged, or is no policy: {error}. Copy it again, or learn a new one."
        ) from error


def shape_of(domain: Domain) -> list[str]:
    """A line for each part of its states and actions, which a policy's domain must share."""
    entries = abstract_entries(domain)
    return [
        *_lines("state", abstract_start(domain)),
        *_lines("observation", domain.observe and sight_of(domain).observation),
        f"a state of {entries.flags.size} flags and {entries.numbers.size} numbers",
        *_action_lines(domain),
    ]


def check_shape(origin: str, shape: list[str], domain: Domain) -> None:
    for theirs, ours in itertools.zip_longest(shape, shape_of(domain), fillvalue="nothing more"):
        if theirs != ours:
            raise JaxupoError(
                f"{origin}, which has {theirs} where {domain.name} has {ours}. Give the domain the "
                "parameters that it had then, or learn a new policy."
            )


def _lines(name: str, tree: Any) -> list[str]:
    """Widths do not count, so a policy outlasts JAX's 64-bit mode."""

    def text(leaf: Any) -> str:
        kind, _, shape = describe(leaf).partition("[")
        return f"{kind.rstrip('0123456789')}[{shape}"

    named = jax.tree.leaves_with_path(tree)
    return [f"{name}{jax.tree_util.keystr(path)} as {text(leaf)}" for path, leaf in named]


def _action_lines(domain: Domain) -> list[str]:
    if domain.action_space is None:
        return [f"{domain.num_actions} actions", *["two players"] * (domain.player is not None)]
    lines = _lines("action", blank_action(domain))
    return [
        line if isinstance(piece, Box) else f"{line} with {len(piece.changes)} changes"
        for line, piece in zip(lines, pieces(domain.action_space), strict=True)
    ]


def _packed(array: Any) -> dict[str, Any]:
    data = np.asarray(array, "<f4").tobytes()
    return {"shape": np.shape(array), "float32": base64.b64encode(data).decode()}


def _unpacked(arrays: list[dict[str, Any]]) -> list[np.ndarray]:
    return [
        np.frombuffer(base64.b64decode(each["float32"]), "<f4").astype("f4").reshape(each["shape"])
        for each in arrays
    ]


def _weights(
    angles: Any, encoding: Any, actor: Any, critic: Any, trend: Any, temperature: Any, leak: Any
) -> Weights:
    actor, critic = (tuple(Layer(*_unpacked(layer)) for layer in x) for x in (actor, critic))
    encoding, trend = Encoding(*_unpacked(encoding)), Trend(*_unpacked(trend))
    return Weights(
        np.array(angles, np.int32), encoding, actor, critic, trend, *_unpacked([temperature, leak])
    )
