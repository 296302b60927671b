"""A belief as text."""

import operator

import jax
import numpy as np

from jaxupo.belief.belief import Belief
from jaxupo.errors import counted
from jaxupo.evaluation.parts import parts
from jaxupo.problem.domain import Domain

_MOST_STATES, _MOST_ENTRIES = 6, 16


def belief_lines(domain: Domain, belief: Belief) -> list[str]:
    """Its states by their chances if they are few, and otherwise each entry that is uncertain."""
    particles = jax.device_get(belief.particles)
    found = parts("state", jax.tree.map(lambda leaf: leaf[None], particles))
    table = np.concatenate([part.entries[0].astype(float) for part in found], axis=1)
    _, firsts, counts = np.unique(table, axis=0, return_index=True, return_counts=True)
    lines = [f"Belief of {counted(len(table), 'particle')}"]
    are_few, order = len(counts) <= _MOST_STATES, np.argsort(-counts, kind="stable")
    for at in order if are_few else order[:1]:
        text = domain.state_text(jax.tree.map(operator.itemgetter(firsts[at]), particles))
        lines.append(f"  {counts[at] / len(table):6.1%}  " + text.replace("\n", "\n" + 10 * " "))
    if are_few:
        return lines
    lines.append(
        f"  and {len(counts) - 1:,} other states. The means and deviations of what varies:"
    )
    names = [part.name + index for part in found for index in part.indices]
    varying = np.flatnonzero(table.min(axis=0) < table.max(axis=0))
    for at in varying[:_MOST_ENTRIES]:
        lines.append(f"    {names[at]}  {table[:, at].mean():.4g} ± {table[:, at].std():.2g}")
    rest = len(varying) - _MOST_ENTRIES
    return lines + [f"    and {rest:,} more"] * (rest > 0)
