"""How many episodes are searched at once."""

from types import SimpleNamespace

import jax.numpy as jnp
import pytest

import jaxupo
from jaxupo.agents import make_settings
from jaxupo.evaluation import chunks
from jaxupo.evaluation.planning_actor import PlanningActor
from jaxupo.simulation.guides import Guides
from jaxupo.simulation.model import fit_one_kernel
from jaxupo.simulation.tracing import traced_once

CPU = SimpleNamespace(platform="cpu")
GPU = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 16e9})


def workload(device, **options):
    actor = PlanningActor(jaxupo.make("sysadmin"), make_settings(**options))
    return actor.workload(device is not CPU)


@pytest.mark.parametrize(
    ("device", "episode_bytes", "trees", "is_one_kernel", "expected"),
    [
        (CPU, 1e5, 1, True, 64),
        (CPU, 1e5, 1, False, 256),
        (CPU, 1e5, 16, True, 4),
        (CPU, 1e5, 100, True, 1),
        (CPU, 5e6, 1, True, 16),  # 25 fit into 128 MB
        (CPU, 1e9, 1, True, 1),
        (GPU, 4e4, 1, False, 100_000),  # in a quarter of its memory
        (GPU, 1e6, 10, False, 400),
        (GPU, 1e10, 1, False, 1),
    ],
)
def test_the_largest_chunk(device, episode_bytes, trees, is_one_kernel, expected):
    state_bytes = (episode_bytes - workload(CPU).bytes) / 8
    own = workload(device, trees=trees)._replace(is_one_kernel=is_one_kernel)
    assert chunks.largest_chunk(device, own, state_bytes) == expected


def test_a_huge_device_stays_within_what_an_index_can_reach(monkeypatch):
    monkeypatch.setenv("JAXUPO_MEMORY_LIMIT_GB", "1e6")
    huge = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 1e15})
    assert 2**30 < chunks.largest_chunk(huge, workload(huge), 4) * 102 * 11 < 2**31


@pytest.mark.parametrize(("episodes", "expected"), [(5, 5), (64, 64), (65, 48), (1000, 64)])
def test_chunks_are_even_and_whole_vectors(episodes, expected):
    assert chunks.even_chunk(episodes, 64) == expected


def test_a_network_at_the_leaves_needs_many_kernels():
    def network(state, steps_left, weights):
        return weights @ jnp.full(100, state.count())

    domain = jaxupo.make("sysadmin")
    assert fit_one_kernel(traced_once(domain, Guides(), None)[0], 64)
    model, _ = traced_once(domain, Guides(leaf_value=network), jnp.ones(100))
    assert not fit_one_kernel(model, 64)
