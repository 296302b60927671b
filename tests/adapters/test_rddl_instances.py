"""Choosing one of the instances that a file holds."""

import json
from pathlib import Path

import jax
import pytest
from click.testing import CliRunner

import jaxupo
from jaxupo import JaxupoError, rddl
from jaxupo.cli import cli
from jaxupo.experiments.sweep.grid import read_grid

pytest.importorskip("pyRDDLGym")

TEXT = (Path(__file__).parent / "fixtures" / "shops.rddl").read_text()
RIGHT = {"small": (4, 5 * 3), "own-prices": (2, 7 * 1), "large": (9, 2 * 10)}
NAMES = "Choose from: small, own-prices, large"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def horizon_and_reward(domain):
    return domain.horizon, float(domain.step(jax.random.key(0), domain.make_state(), 0)[1])


def make(instance, text=TEXT):
    Path("shops.rddl").write_text(text)
    return jaxupo.make("shops.rddl", instance=instance)


def split_at(marker):
    at = TEXT.index(marker)
    Path("domain.rddl").write_text(TEXT[:at])
    Path("instances.rddl").write_text(TEXT[at:])


@pytest.mark.parametrize("name", RIGHT)
def test_an_instance_comes_with_the_non_fluents_that_it_names(name):
    Path(name).write_text("A file of the same name is not read.")
    assert horizon_and_reward(make(name)) == RIGHT[name]
    assert rddl.source_files("shops.rddl", instance=name) == [Path("shops.rddl")]


@pytest.mark.parametrize("marker", ["non-fluents cheap", "non-fluents dear", "instance small"])
def test_an_instance_file_may_hold_several(marker):
    split_at(marker)
    domain = jaxupo.make("domain.rddl", instance="instances.rddl:large")
    assert horizon_and_reward(domain) == RIGHT["large"]
    with pytest.raises(JaxupoError, match=rf"{NAMES}\..*--instance instances\.rddl:small "):
        jaxupo.make("domain.rddl", instance="instances.rddl")


def test_an_instance_file_needs_no_ending():
    split_at("instance small")
    Path("last").write_text(TEXT[TEXT.index("instance large") :])
    assert horizon_and_reward(jaxupo.make("domain.rddl", instance="last")) == RIGHT["large"]


def test_an_instance_that_names_no_non_fluents_has_the_defaults():
    assert horizon_and_reward(make("large", TEXT.replace("non-fluents = cheap;", ""))) == (9, 10)


def test_an_instance_comes_with_the_domain_that_it_names():
    other = TEXT[: TEXT.index("non-fluents cheap")].replace("shop {", "mall {").replace("*", "+")
    assert horizon_and_reward(make("small", other + TEXT)) == RIGHT["small"]
    assert horizon_and_reward(make("small", TEXT + other)) == RIGHT["small"]


def test_the_only_non_fluents_of_the_only_instance_may_be_misnamed():
    start, end = TEXT.index("non-fluents dear"), TEXT.index("instance small")
    text = TEXT[:start] + TEXT[end : TEXT.index("instance own")]
    assert horizon_and_reward(make(None, text)) == (4, 2 * 3)


@pytest.mark.parametrize(
    ("instance", "text", "message"),
    [
        (None, TEXT, f"holds several instances. {NAMES}"),
        ("tiny", TEXT, f"no instance 'tiny'. {NAMES}"),
        (2, TEXT, f"no instance '2'. {NAMES}"),
        ("small", "", r"holds no instance, .*FILE\.rddl:small"),
        ("small", TEXT.replace("= dear", "= deer"), "deer, which is missing.*: cheap, dear"),
        ("small", TEXT.replace("large", "small"), "line 19: a second instance block named small"),
        ("small", TEXT.replace("s dear", "s cheap"), "line 12: a second non-fluents block"),
    ],
    ids=["none", "wrong", "number", "empty", "non-fluents", "twin instances", "twin non-fluents"],
)
def test_refusals(instance, text, message):
    with pytest.raises(JaxupoError, match=message):
        make(instance, text)


def test_the_command_takes_a_name():
    Path("shops.rddl").write_text(TEXT)
    flags = "run shops.rddl --instance small --agent random --episodes 2 --json"
    assert json.loads(CliRunner().invoke(cli, flags.split()).stdout)["mean_return"] == 4 * 15


@pytest.mark.parametrize(("file", "prefix"), [("shops", ""), ("domain", "instances.rddl:")])
def test_a_sweep_takes_names_and_packs_the_files(tmp_path, monkeypatch, file, prefix):
    Path("shops.rddl").write_text(TEXT)
    split_at("instance small")
    Path("sweep.toml").write_text(
        f'domains = "{file}.rddl"\ninstance = ["{prefix}small", "{prefix}large"]'
    )
    monkeypatch.chdir(tmp_path.parent)
    small, large = read_grid(tmp_path / "sweep.toml").models.values()
    for path in tmp_path.glob("*.rddl"):
        path.unlink()
    with small.opened() as first, large.opened() as second:
        assert [*map(horizon_and_reward, (first, second))] == [RIGHT["small"], RIGHT["large"]]
