"""These need no extra."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from jaxupo.adapters._shared import settled
from jaxupo.errors import JaxupoError, import_extra

EXTRAS = ("pyRDDLGym", "pyRDDLGym_jax", "rddlrepository", "ply", "gymnax", "pgx", "jumanji", "mctx")


def test_importing_the_adapters_imports_no_extra():
    program = (
        "import sys, jaxupo.rddl; from jaxupo.adapters import gymnax, jumanji, mctx, pgx; "
        f"print(sorted(sys.modules.keys() & {EXTRAS}))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_a_missing_extra_is_named_with_its_install_command(greenhouse_files):
    domain, _ = greenhouse_files()
    program = f"""
import sys, jaxupo
sys.modules.update(dict.fromkeys({EXTRAS}))
for name in sys.argv[1:]:
    try:
        jaxupo.make(name)
    except jaxupo.JaxupoError as error:
        print(str(error).split("run: ")[1])
"""
    names = [
        "rddl:SysAdmin_MDP_ippc2011",
        domain,
        "gymnax:CartPole-v1",
        "pgx:2048",
        "jumanji:TSP-v1",
    ]
    output = subprocess.check_output([sys.executable, "-c", program, *names], text=True)
    extras = ["rddl", "rddl", "gymnax", "pgx", "jumanji"]
    assert output.splitlines() == [f'pip install ".[{extra}]"' for extra in extras]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import tree", "Run: pip install dm-tree$"),
        ("import absent_dependency", "Install the package that provides 'absent_dependency'"),
        ("from json import absent", "cannot import name 'absent'.*upgrade installed_library"),
        ("import json; json.absent", "AttributeError: .*upgrade installed_library"),
    ],
)
def test_an_extra_that_is_installed_but_broken_names_the_cause(
    tmp_path, monkeypatch, source, message
):
    (tmp_path / "installed_library.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "tree", None)
    with pytest.raises(JaxupoError, match=f"is installed, but .*{message}") as raised:
        import_extra("installed_library", "library")
    assert ".[library]" not in str(raised.value)


def test_a_state_starts_in_the_dtype_that_step_gives_it():
    reset, step = settled(lambda key: 1, lambda key, state, action: (state / 2, 1, 0))
    key = jax.random.key(0)
    state, reward, done = step(key, reset(key), jnp.int32(0))
    assert (reset(key).dtype, float(state)) == (jnp.float32, 0.5)
    assert (reward.dtype, done.dtype) == (jnp.float32, bool)


def test_a_field_that_widens_only_after_several_steps_is_never_truncated():
    def push(key, state, action):
        return {"x": state["x"] + state["v"], "v": state["v"] + state["a"], "a": 0.25}, 0, False

    reset, step = settled(lambda key: {"x": 0, "v": 0, "a": 0}, push)
    key = jax.random.key(0)
    state = reset(key)
    for _ in range(4):
        state = step(key, state, jnp.int32(0))[0]
    assert state["x"] == 0.75


def test_a_start_keeps_its_fraction_where_step_writes_whole_numbers():
    reset, _ = settled(lambda key: 0.5, lambda key, state, action: (action, state, False))
    assert reset(jax.random.key(0)) == 0.5
