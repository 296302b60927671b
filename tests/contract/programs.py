"""The options' values, and the few compiled programs in which they all occur.

A compile takes seconds and a search milliseconds. So the problem, the numbering of its actions and
every option that may be traced are arguments, and static options are combined.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxupo
from jaxupo.agents import AGENTS, make_settings
from jaxupo.planning import search_shape
from tests.compiling import optimised_jit
from tests.contract.problems import ACTIONS, END, LONGEST, STATES

SEARCHING = [name for name, agent in AGENTS.items() if agent.search is not None]
# These differ from `aupo` only in the rule that ends the search, so few programs have them.
TWINS = ("mcts", "random-abs")
WITH_A_TREE = ("aupo", "paired", *TWINS)
LANES = 4
BUDGET = "the agent's budget"  # as a value, see `budget`

# A program names the options that it traces, and the contract then holds at each value here.
# A static option's values must each occur in a program.
VALUES = {
    "iterations": [BUDGET],
    "trees": [2, 3],
    "exploration": [(2.0, 2.0), (4.0, 1.0)],
    "root": [False, True],
    "confidence": [(0.9, 0.9), (0.0, 0.0), (0.5, 1.0)],
    "depth": [0, 2],
    "std_filter": [True, False],
    "return_filter": [True, False],
    "min_samples": [20, 50],
    "std_confidence": [(0.9, 0.9), (0.0, 1.0)],
    "std_interval": ["kurtosis"],
    "grouping": ["ks", "emd"],
    "threshold": [0.3, 0.0],
    "group_probability": [0.5, 0.0, 1.0],
    "elimination": [0.9999, 1.0],
    "pairing": [True],
    "transpositions": [True],
    "proofs": [True],  # which only a game reads
    "lookahead": [3],
    "rollout_length": [1],
    "seconds": [0.02],
    "memory": [True, False],
    "capacity": [BUDGET],
}


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Each agent takes those of the options that it reads."""

    static: dict
    traced: tuple = ()
    guides: tuple = ()
    num_actions: int = ACTIONS
    horizon: int = LONGEST
    twins: tuple = ()
    is_optimised: bool = False

    @property
    def agents(self):
        return [agent for agent in SEARCHING if agent not in TWINS or agent in self.twins]

    @property
    def names(self):
        return {*self.static, *self.traced, *self.guides}


WIDE = Program({"iterations": BUDGET}, num_actions=256, horizon=5, twins=TWINS, is_optimised=True)
MEMORY = Program(
    {"memory": True, "capacity": BUDGET, "return_tree": True},
    (
        *("iterations", "exploration", "root", "confidence", "std_confidence"),
        *("std_filter", "return_filter", "group_probability"),
    ),
    twins=("random-abs",),
)
GUIDED_MEMORY = Program(
    {"memory": True, "capacity": BUDGET, "trees": 2, "transpositions": True, "pairing": True}
    # The prior is wrong here, which may halve an action's bonus. This C gives the usual one back.
    | {"depth": 2, "std_interval": "kurtosis", "exploration": 4.0},
    ("iterations",),
    ("prior", "leaf_value"),
)
CUT = Program(
    {"iterations": BUDGET, "memory": False, "lookahead": 3, "rollout_length": 1, "proofs": True}
    | {"root": "uniform", "grouping": "ks", "depth": 2},
    ("threshold", "elimination", "min_samples"),
    ("leaf_value", "rollout_policy"),
    twins=("mcts",),
)
TIMED = Program(
    {"seconds": 0.02, "trees": 3, "memory": True, "grouping": "emd", "threshold": 0.3, "depth": 0},
    horizon=5,
)
PROGRAMS = [WIDE, MEMORY, GUIDED_MEMORY, CUT, TIMED]

GUIDES = {
    "leaf_value": lambda state, steps_left, params: params["values"][steps_left, state],
    "prior": lambda state, params: params["logits"],
    "rollout_policy": lambda key, state, params: params["logits"].argmax(),
}


def as_parameters(agents):
    """Each costs a compile. A tree's agent and `mpc` stand for the rest unless it is thorough."""
    quick = ("aupo", "mpc", "random")
    return [pytest.param(x, marks=[] if x in quick else pytest.mark.thorough) for x in agents]


def budget(agent, program):
    """Iterations enough for these problems: more if the search simulates many at once."""
    batch = search_shape(jaxupo.make("bandit"), make_settings(agent, iterations=10**5)).batch
    return max(400, batch * max(16, program.num_actions // 4))


def _read_by(agent, names):
    known = (*AGENTS[agent].options, *["return_tree"] * (agent in WITH_A_TREE))
    return [name for name in names if name in known]


def _tables(problem, numbers, num_actions):
    """A step that is illegal, or comes after `done`, pays NaN."""
    successors = np.full((STATES + 1, num_actions, 2), STATES, np.int32)
    rewards = np.full(successors.shape, np.nan, np.float32)
    legal = np.zeros(successors.shape[:2], bool)
    legal[STATES] = True  # so only `done` can stop play there
    for (state, action), outcomes in problem.rules.items():
        legal[state, numbers[action]] = True
        for side, (successor, reward) in enumerate((outcomes * 2)[:2]):
            successors[state, numbers[action], side] = STATES if successor is END else successor
            rewards[state, numbers[action], side] = reward
    return successors, rewards, legal, np.float32(problem.noise), np.float32(problem.discount)


def _domain(tables, horizon):
    successors, rewards, legal, spread, discount = tables

    def step(key, state, action):
        noise = jaxupo.Noise(key)
        place = 2 * (state * legal.shape[1] + action) + noise.integer(0, 2)
        successor, reward = successors.ravel()[place], rewards.ravel()[place]
        return successor, reward + spread * noise.normal(1 + action), successor == STATES

    return jaxupo.Domain(
        num_actions=legal.shape[1],
        horizon=horizon,
        reset=lambda key: jnp.int32(0),
        step=step,
        legal_actions=lambda state: legal[state],
        discount=discount,
    )


class Planner:
    """One agent in one program."""

    def __init__(self, agent, program):
        self.program, self.budget = program, budget(agent, program)
        static = {
            name: self._value(program.static[name]) for name in _read_by(agent, program.static)
        }
        guides = {name: GUIDES[name] for name in program.guides}
        self.traced = {
            name: [np.asarray(self._value(value)) for value in VALUES[name]]
            for name in _read_by(agent, program.traced)
        }
        self.static = static

        def one(key, state, steps_left, memory, tables, params, traced):
            domain = _domain(tables, program.horizon)
            plan = jaxupo.planner(domain, agent=agent, **static, **guides, **traced)
            return plan(key, state, steps_left, params, memory)

        self._single = jax.jit(one)
        jit = optimised_jit if program.is_optimised else jax.jit
        self.vmapped = self._batch = jit(jax.vmap(one, (0, 0, 0, 0, None, None, None)))
        if self.budget > 1000:  # its own batch fills the lanes, and fast machine code repays

            def in_turn(*arguments):
                return jax.lax.map(lambda lane: one(*lane, *arguments[4:]), arguments[:4])

            self._batch = optimised_jit(in_turn, like_evaluate=True)
        self._empty = None

    def _value(self, value):
        return self.budget if value is BUDGET else value

    def __call__(self, problem, **changes):
        """The decisions of LANES searches, as NumPy arrays."""
        return jax.device_get(self._batch(*self._arguments(problem, **changes)))

    def under_vmap(self, problem, **changes):
        return jax.device_get(self.vmapped(*self._arguments(problem, **changes)))

    def one_by_one(self, problem, **changes):
        """The same without `vmap`."""
        if self._batch is not self.vmapped:
            return self(problem, **changes)
        arguments = self._arguments(problem, **changes)
        lanes = [jax.tree.map(lambda x, at=at: x[at], arguments[:4]) for at in range(LANES)]
        decisions = [self._single(*lane, *arguments[4:]) for lane in lanes]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *decisions)

    def _arguments(
        self,
        problem,
        *,
        seed=0,
        state=0,
        steps=None,
        memory=None,
        numbers=None,
        exact=True,
        valued=None,
        **traced,
    ):
        """`numbers` are those of the problem's actions.

        Leaf values are those of `valued`, by default the problem. Unless `exact`, they are 0.
        """
        count = self.program.num_actions
        numbers = range(ACTIONS) if numbers is None else numbers
        values = np.zeros((LONGEST + 1, STATES + 1), np.float32)
        values[: problem.steps + 1, :STATES] = (valued or problem).values if exact else 0
        values[:, STATES] = np.nan  # nothing comes after `done`
        # The prior and the rollout policy prefer action 0, which is mostly the wrong one.
        params = {"values": values, "logits": np.float32(np.arange(count) == numbers[0])}
        keys = np.random.default_rng(seed).integers(2**32, size=(LANES, 2), dtype=np.uint32)
        places = [
            np.full(LANES, x, np.int32) for x in (state, problem.steps if steps is None else steps)
        ]
        traced = {name: np.asarray(traced.get(name, each[0])) for name, each in self.traced.items()}
        shared = _tables(problem, numbers, count), params, traced
        if memory is None and self.static.get("memory"):  # None would compile a second program
            if self._empty is None:
                shapes = jax.eval_shape(self._batch, keys, *places, None, *shared).memory
                self._empty = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
            memory = self._empty
        return keys, *places, memory, *shared


planner_for = functools.cache(Planner)
