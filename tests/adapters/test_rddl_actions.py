import itertools
import time

import jax
import numpy as np
import pytest

import jaxupo
from jaxupo import JaxupoError
from jaxupo.rddl.actions import listed

pytest.importorskip("pyRDDLGym")

from scripts.rddl_survey import Reference

ONE_HOSE = "(sum_{?b : bed} [water(?b)]) <= 1;"
RIPE_ONLY = "forall_{?b : bed} [harvest(?b) => is-ripe(?b)];"
ANY_NUMBER = ("max-nondef-actions = 2", "max-nondef-actions = pos-inf")


def legal_names(domain, state):
    mask = domain.legal_actions(state) if domain.legal_actions else [True] * domain.num_actions
    return set(itertools.compress(domain.action_names, np.asarray(mask)))


def declare(line):
    return "pvariables {", f"pvariables {{ {line}"


def test_concurrency_preconditions_and_constraints_all_hold(greenhouse):
    domain = greenhouse()
    assert domain.action_names[0] == "noop"
    assert domain.num_actions == 1 + 6 + 9 + 3  # none, one, water with harvest, two harvests
    assert legal_names(domain, domain.make_state()) == {
        "noop",
        "harvest(b)",
        *(f"water({bed}){more}" for bed in "abc" for more in ("", " + harvest(b)")),
    }


@pytest.mark.parametrize(
    "constraint",
    [
        "(sum_{?b : bed} [water(?b) - harvest(?b)]) == 1",
        "(sum_{?b : bed} [PRICE(?b) * water(?b) / 2]) < 4.5 + crates",
        "exists_{?b : bed} [water(?b) ^ ~is-ripe(?b)]",
        "forall_{?b : bed, ?c : bed} [(water(?b) ^ harvest(?c)) => (PRICE(?b) > PRICE(?c))]",
        "forall_{?b : bed, ?c : bed} [(water(?b) ^ water(?c)) => (?b == ?c)]",
        "forall_{?b : bed} [water(?b) <=> ~harvest(?b)]",
        "(sum_{?b : bed} [if (is-ripe(?b)) then -water(?b) else 2 * water(?b)]) <= 0",
        "abs[(sum_{?b : bed} [water(?b)]) - 2] ~= max[1, min[crates, 2]]",
        "(max_{?b : bed} [PRICE(?b) * water(?b)]) >= (avg_{?b : bed} [3 * harvest(?b)])",
        "(prod_{?b : bed} [1 + water(?b)]) <= pow[2, crates]",
        "water(argmax_{?b : bed} [PRICE(?b) * ~is-ripe(?b)])",
        "((crates > 0) => (forall_{?b : bed} [water(?b)])) | (1 / (crates - 0.5) > 0)",
    ],
)
def test_the_legal_actions_are_those_the_simulator_accepts(greenhouse_files, constraint):
    paths = greenhouse_files((ONE_HOSE, constraint + ";"), ANY_NUMBER)
    domain, reference = jaxupo.make(str(paths[0]), instance=paths[1]), Reference(paths)
    ground = [f"{verb}({bed})" for verb in ("water", "harvest") for bed in "abc"]
    every = [
        " + ".join(part) or "noop" for n in range(7) for part in itertools.combinations(ground, n)
    ]
    for ripe, crates in itertools.product([(0, 0, 0), (1, 0, 1), (1, 1, 1)], [0, 2]):
        state = domain.make_state(is_ripe=ripe, crates=crates)
        reference.set_state(state)
        assert legal_names(domain, state) == set(filter(reference.allows, every))


@pytest.mark.parametrize(
    "name", ["ChromaticDice", "CooperativeRecon", "Manufacturer", "RedFinnedBlueEye"]
)
def test_competition_masks_match_the_simulator_along_an_episode(name):
    domain = jaxupo.make(f"rddl:{name}_ippc2018")
    reference = Reference.of(f"{name}_ippc2018")
    rng = np.random.default_rng(0)
    for _ in range(5):
        legal = legal_names(domain, domain.make_state(**reference.state()))
        assert legal == set(filter(reference.allows, domain.action_names))
        # One fluent more than a legal action must be listed too, if the simulator accepts it.
        chosen = rng.choice(sorted(legal))
        parts = set(chosen.split(" + ")) - {"noop"}
        listed = {frozenset(action.split(" + ")) for action in legal}
        for fluent in reference.ground_actions():
            larger = frozenset(parts | {fluent})
            assert reference.allows(" + ".join(larger)) == (larger in listed)
        reference.step(chosen)


def test_sysadmin_reboots_one_machine_at_most():
    domain = jaxupo.make("rddl:SysAdmin_MDP_ippc2011")
    assert domain.action_names == ["noop", *(f"reboot(c{number})" for number in range(1, 11))]


def test_an_elevator_takes_one_action_and_that_needs_no_mask():
    domain = jaxupo.make("rddl:Elevators_MDP_ippc2011", instance=2)
    assert domain.num_actions == 5 * 5
    assert all(name.count("(e0)") <= 1 and name.count("(e1)") <= 1 for name in domain.action_names)
    assert domain.legal_actions is None


def test_the_no_op_is_left_out_where_it_is_illegal():
    assert set(jaxupo.make("rddl:EarthObservation_ippc2018").action_names) == {
        "slew(north-east)",
        "slew(south-east)",
        "slew(east)",
        "slew(east) + take-image",
    }


def test_actions_of_different_phases_are_not_combined():
    assert jaxupo.make("rddl:ChromaticDice_ippc2018").num_actions == 2**5 + 24


def test_int_enumerated_and_true_by_default_actions(greenhouse):
    domain = greenhouse(
        ("bed : object;", "bed : object; shade : {@dim, @bright};"),
        declare("lamp : { action-fluent, shade, default = @bright };"),
        declare("buy : { action-fluent, int, default = 0 };"),
        declare("vent : { action-fluent, bool, default = true };"),
        (RIPE_ONLY, "buy >= -1; buy < 3;"),
        ("crates' = crates", "crates' = crates + buy + 100 * (lamp == @dim) + 1000 * vent"),
        ("max-nondef-actions = 2", "max-nondef-actions = 1"),
    )
    crates = {
        name: int(domain.step(jax.random.key(0), domain.make_state(), action)[0]["crates"])
        for action, name in enumerate(domain.action_names)
        if "(" not in name
    }
    assert crates == {
        "noop": 1000,
        "~vent": 0,
        "buy=-1": 999,
        "buy=1": 1001,
        "buy=2": 1002,
        "lamp=@dim": 1100,
    }


def many_beds(count):
    return "{a, b, c}", "{a, b, " + ", ".join(f"bed{number}" for number in range(count - 2)) + "}"


def test_constraints_prune_a_space_too_large_to_list(greenhouse):
    domain = greenhouse(
        many_beds(40), ANY_NUMBER, (RIPE_ONLY, "(sum_{?b : bed} [harvest(?b)]) == 1;")
    )
    assert domain.num_actions == 41 * 40  # of 2**80


def test_too_many_joint_actions_are_refused_quickly(greenhouse):
    greenhouse()  # the imports are not part of the time
    start = time.process_time()
    with pytest.raises(JaxupoError, match="more than 4,096 joint actions"):
        greenhouse(many_beds(200), ANY_NUMBER, actions="listed")
    assert time.process_time() - start < 10


def test_a_listing_that_cannot_be_pruned_is_cut_off(greenhouse, monkeypatch):
    monkeypatch.setattr(listed, "MAX_WORK", 1_000_000)
    never = "(sum_{?b : bed} [2 * harvest(?b)]) == 21;"
    with pytest.raises(JaxupoError, match="more than 1,000,000 steps"):
        greenhouse(many_beds(40), ANY_NUMBER, (RIPE_ONLY, never), actions="listed")


def test_constraints_that_nothing_meets_are_refused(greenhouse):
    with pytest.raises(JaxupoError, match="No joint action satisfies"):
        greenhouse((ONE_HOSE, "forall_{?b : bed} [water(?b)];"))
