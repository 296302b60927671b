"""How many episodes are searched at once."""

from types import SimpleNamespace

import jax.numpy as jnp
import pytest

import jaxupo
from jaxupo.evaluation import chunks

CPU = SimpleNamespace(platform="cpu")
GPU = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 16e9})


@pytest.mark.parametrize(
    ("device", "episode_bytes", "trees", "is_one_kernel", "expected"),
    [
        (CPU, 1e4, 1, True, 64),
        (CPU, 1e4, 1, False, 256),
        (CPU, 1e4, 16, True, 4),
        (CPU, 1e4, 100, True, 1),
        (CPU, 5e6, 1, True, 16),  # 25 fit into 128 MB
        (CPU, 1e9, 1, True, 1),
        (GPU, 1e4, 1, True, 16_384),
        (GPU, 1e6, 1, True, 2048),  # 4,000 fit into a quarter of its memory
    ],
)
def test_the_largest_chunk(device, episode_bytes, trees, is_one_kernel, expected):
    assert chunks.largest_chunk(device, episode_bytes, trees, is_one_kernel) == expected


@pytest.mark.parametrize(("episodes", "expected"), [(5, 5), (64, 64), (65, 48), (1000, 64)])
def test_chunks_are_even_and_whole_vectors(episodes, expected):
    assert chunks.even_chunk(episodes, 64) == expected


def test_a_network_at_the_leaves_needs_many_kernels():
    def network(state, steps_left, weights):
        return weights @ jnp.full(100, state.count())

    domain = jaxupo.make("sysadmin")
    assert chunks.model_fits_one_kernel(domain, None, None, None)
    assert not chunks.model_fits_one_kernel(domain, None, network, jnp.ones(100))
