"""The returned tree and its Graphviz text."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest

import jaxupo
from tests.plain.tables import random_tables
from tests.search.planners import lane, search

pytestmark = pytest.mark.usefixtures("strict_ranks")

# Root action 0 leads to nodes 1 and 4, action 1 to node 2, and node 1's action 1 to node 5.
TREE = jaxupo.Tree(
    parent=np.array([-1, 0, 0, -1, 0, 1]),
    action=np.array([-1, 0, 1, -1, 0, 1]),
    visits=np.array([[4, 1], [0, 1], [0, 0], [0, 0], [0, 0], [0, 0]]),
    q_values=np.array([[2.5, -1], [0, 7], [0, 0], [0, 0], [0, 0], [0, 0]]),
)


def arrows(text):
    return set(re.findall(r"(\w+) -> (\w+)", text))


def test_parents_and_actions_describe_a_tree():
    trees = search(random_tables(0)).tree
    for tree in (lane(trees, index) for index in range(50)):
        nodes = np.flatnonzero(tree.parent >= 0)
        assert tree.parent[0] == tree.action[0] == -1
        assert np.all(tree.parent[nodes] < nodes)
        arrivals = np.zeros_like(tree.visits)
        np.add.at(arrivals, (tree.parent[nodes], tree.action[nodes]), 1 + tree.visits[nodes].sum(1))
        assert np.all(arrivals <= tree.visits)
        assert tree.to_graphviz().count("shape=circle") == 1 + len(nodes)
        assert tree.to_graphviz().count("shape=box") == np.count_nonzero(tree.visits)


def test_graphviz_shows_each_visited_action_and_its_successors():
    text = TREE.to_graphviz(["left", "right"])
    popular = {("n0", "n0a0"), ("n0a0", "n1"), ("n0a0", "n4")}
    assert arrows(text) == popular | {
        ("n0", "n0a1"),
        ("n0a1", "n2"),
        ("n1", "n1a1"),
        ("n1a1", "n5"),
    }
    assert r"left\nn = 4\nQ = 2.5" in text
    assert arrows(TREE.to_graphviz(min_visits=2)) == popular


@pytest.mark.skipif(shutil.which("dot") is None, reason="needs Graphviz")
def test_dot_draws_any_name_as_it_is():
    names = ['say "hi" \\N', "a<b &amp; é}"]
    drawn = subprocess.run(
        ["dot", "-Tsvg"], input=TREE.to_graphviz(names).encode(), capture_output=True, check=True
    )
    assert set(names) <= {element.text for element in ElementTree.fromstring(drawn.stdout).iter()}


def test_a_batch_of_trees_is_refused():
    with pytest.raises(jaxupo.JaxupoError, match="batch of trees"):
        jaxupo.Tree(*(field[None] for field in TREE)).to_graphviz()
