from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

import jaxupo

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def greenhouse_files(tmp_path):
    """Writes the greenhouse files with each `old` replaced by `new`, and gives their paths."""

    def write(*edits):
        texts = [(FIXTURES / name).read_text() for name in ("greenhouse.rddl", "three_beds.rddl")]
        for old, new in edits:
            assert any(old in text for text in texts)
            texts = [text.replace(old, new) for text in texts]
        paths = tmp_path / "domain.rddl", tmp_path / "instance.rddl"
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text, encoding="utf-8")
        return paths

    return write


@pytest.fixture
def greenhouse(greenhouse_files):
    def make(*edits, **parameters):
        domain, instance = greenhouse_files(*edits)
        return jaxupo.make(str(domain), instance=instance, **parameters)

    return make


@pytest.fixture
def successors():
    """`count` samples of (state, reward, done) after one action."""

    def sample(domain, state, action, count):
        keys = jax.random.split(jax.random.key(0), count)
        return jax.jit(jax.vmap(domain.step, (0, None, None)))(keys, state, jnp.int32(action))

    return sample
