"""`jaxupo explain`"""

import pytest

OWN = "tests.cli.own_domains"


def test_it_explains_the_given_state_and_writes_both_files(command, tmp_path):
    picture, graph = tmp_path / "dice.PNG", tmp_path / "dice.dot"
    flags = "--set sides=20 --state shown=17 --steps-left 1 --agent mcts --iterations 9 --trees 2"
    result = command(
        "explain", f"{OWN}:dice", *flags.split(), "--plot", picture, "--graphviz", graph
    )
    assert result.exit_code == 0, result.output
    assert "dice: mcts, 9 iterations in each of 2 trees, 1 step left" in result.stdout
    assert "State\n  17\n" in result.stdout
    assert result.stdout.endswith("Chosen: stop\nGreedy: stop\n")
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert "Q = 17" in graph.read_text()


def test_state_values_are_plain_and_the_seed_is_used(command):
    arguments = "explain", "sysadmin", "--state", "down=[3, 5]", "--agent", "random", "--seed"
    outputs = [command(*arguments, seed).stdout for seed in (0, 0, 1, 2, 3)]
    assert "down: [3, 5]" in outputs[0]
    assert outputs[0] == outputs[1] and len(set(outputs)) > 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sysadmin --state dwon=[3]", "Did you mean 'down'"),
        ("sysadmin --state down=[10]", "down[0] must be a whole number from 0 to 9"),
        ("sysadmin --state down", "name=value"),
        ("sysadmin --steps-left -1", "steps_left must be"),
        ("sysadmin --seed -1", "seed must be"),
        ("sysadmin --plot picture.pgn", "Did you mean 'png'"),
        ("sysadmin --plot missing/picture.png", "Create the folder missing"),
        ("sysadmin --graphviz .", "is a directory"),
        ("bandit --agent random --graphviz tree.dot", "builds no tree"),
        ("bandit --agent random --plot picture.png", "nothing to draw"),
        (f"{OWN}:not_finite --state x=1", "has no make_state"),
    ],
)
def test_bad_input_gives_a_message_and_no_file(command, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    result = command("explain", *arguments.split())
    assert result.exit_code != 0 and message in result.stderr
    assert list(tmp_path.iterdir()) == []
