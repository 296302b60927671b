import codecs
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import jaxupo
from jaxupo import JaxupoError, rddl
from jaxupo.rddl.parsing import sources

pytest.importorskip("pyRDDLGym")

SPELLINGS = {
    "cp1252": lambda text: text.encode("cp1252"),
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows line ends": lambda text: text.replace("\n", "\r\n").encode(),
    "old mac line ends": lambda text: text.replace("\n", "\r").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode("cp1252"),
    "a comment with no line end": lambda text: (text + "// the end").encode(),
}


def respell(paths, spelling):
    for path in paths:
        text = "// Gärtnerei – “Süd”…\n" + path.read_text(encoding="utf-8")
        path.write_bytes(SPELLINGS[spelling](text))


def load(paths):
    return jaxupo.make(str(paths[0]), instance=str(paths[1]))


def summary(domain):
    state = domain.make_state()
    step = jax.make_jaxpr(domain.step)(jax.random.key(0), state, 0)
    return domain.horizon, domain.discount, domain.action_names, domain.state_text(state), str(step)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_file_reads_alike_however_it_was_saved(greenhouse_files, spelling):
    paths = greenhouse_files()
    clean = summary(load(paths))
    respell(paths, spelling)
    assert summary(load(paths)) == clean


@pytest.mark.parametrize("spelling", ["cp1252", "utf-16", "windows line ends"])
@pytest.mark.parametrize(
    ("edit", "place"),
    [
        (("then false", "than false"), r"domain\.rddl, line 16: syntax error at 'than'"),
        (("horizon = 12", "horizon 12"), r"instance\.rddl, line 20: syntax error at '12'"),
        (("= 8.0", "= –8.0"), r"instance\.rddl, line 9: syntax error at '–'"),
        (("6;\n    };\n}", "6;\n    };\n"), r"domain\.rddl, line 30: .* ends inside a block"),
    ],
)
def test_a_syntax_error_names_its_file_and_line(greenhouse_files, spelling, edit, place):
    paths = greenhouse_files(edit)
    respell(paths, spelling)
    with pytest.raises(JaxupoError, match=place):
        load(paths)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (("horizon = 12;", ""), "horizon = NUMBER"),
        (("discount = 0.9;", "discount = 1.5;"), "discount must be"),
        (("reward = sum_{?b : bed} [PRICE(?b) * harvest(?b)];", ""), "lacks its reward"),
        (("crates >= 6", "boxes >= 6"), r"domain\.rddl with .*boxes"),
        (("is-ripe(b);", "is-ripe(z);"), r"instance\.rddl: .*is-ripe.*init-state"),
        (("0.9;\n}", "0.9;\n}\ninstance more { horizon = 1; }"), "several instances"),
    ],
)
def test_a_faulty_model_is_refused_with_its_cause(greenhouse, edit, message):
    with pytest.raises(JaxupoError, match=message):
        greenhouse(edit)


def test_one_file_can_hold_the_whole_problem(greenhouse_files, tmp_path):
    paths = greenhouse_files()
    whole = tmp_path / "whole.RDDL"
    whole.write_text("".join(path.read_text() for path in paths))
    assert summary(jaxupo.make(str(whole))) == summary(load(paths))
    with pytest.raises(JaxupoError, match="both have a block"):
        load([whole, paths[1]])


def test_objects_can_be_listed_in_the_instance_block(greenhouse):
    objects = "objects {\n        bed : {a, b, c};\n    };"
    moved = greenhouse((objects, ""), ("non-fluents = beds;", f"non-fluents = beds; {objects}"))
    assert summary(moved) == summary(greenhouse())


def test_missing_files_and_blocks_are_named(greenhouse_files, tmp_path):
    domain, instance = greenhouse_files()
    with pytest.raises(JaxupoError, match=r"no instance block.*--instance"):
        jaxupo.make(str(domain))
    with pytest.raises(JaxupoError, match="no domain block"):
        jaxupo.make(str(instance))
    with pytest.raises(JaxupoError, match=r"no file .*absent\.rddl"):
        load([domain, tmp_path / "absent.rddl"])


def test_repository_problems_are_found_by_name_and_number():
    assert sources.find("sysadmin_mdp_ippc2011", "5") == sources.find("SysAdmin_MDP_ippc2011", 5)
    assert sources.find("SysAdmin_MDP_ippc2011", None)[1].name == "instance1.rddl"
    assert sources.find("WildlifePreserve_ippc2018", 7)[0].parent.name == "p7"
    with pytest.raises(JaxupoError, match="Did you mean 'SysAdmin_MDP_ippc2011'"):
        jaxupo.make("rddl:SysAdmin_MDP_ippc2012")
    with pytest.raises(JaxupoError, match=r"no instance '11'\. Choose from 1, 2,"):
        jaxupo.make("rddl:SysAdmin_MDP_ippc2011", instance=11)


def test_a_repository_domain_takes_an_instance_file(tmp_path):
    instance = tmp_path / "pair.rddl"
    instance.write_text(
        "instance pair { domain = sysadmin_mdp; objects { computer : {left, right}; };"
        "max-nondef-actions = 1; horizon = 7; discount = 1.0; }"
    )
    domain = jaxupo.make("rddl:SysAdmin_MDP_ippc2011", instance=instance)
    assert domain.action_names == ["noop", "reboot(left)", "reboot(right)"]


def test_source_files_are_the_users_own():
    name = "SysAdmin_MDP_ippc2011"
    assert rddl.source_files(name, instance=5, horizon=3) == []
    assert rddl.source_files(name, instance="i.rddl") == [Path("i.rddl")]
    assert rddl.source_files("d.rddl", instance="i.txt") == [Path("d.rddl"), Path("i.txt")]


def test_loading_is_silent_and_writes_nothing_and_keeps_x64():
    program = """
import sys, jax, jaxupo
written = []
def watch(event, arguments):
    if event == "open" and "site-packages" in str(arguments[0]) and "w" in str(arguments[1]):
        written.append(arguments[0])
sys.addaudithook(watch)
with jax.enable_x64(False):
    jaxupo.make("rddl:Elevators_MDP_ippc2011")
assert jax.config.jax_enable_x64
domain = jaxupo.make("rddl:SysAdmin_MDP_ippc2011")
assert jax.config.jax_enable_x64
assert domain.step(jax.random.key(0), domain.make_state(), 0)[1] == 10
assert not written, written
"""
    result = subprocess.run(
        [sys.executable, "-B", "-c", program],
        env=os.environ | {"JAX_ENABLE_X64": "1"},
        capture_output=True,
        text=True,
    )
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")


def test_an_x64_block_does_not_leak_into_the_global_flag(greenhouse):
    with jax.enable_x64(True):
        greenhouse()
    assert not jax.config.jax_enable_x64
