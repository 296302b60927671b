"""Skill Teaching (IPPC 2014): tutor a student with questions and hints."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp

from jaxupo import BitSet, Domain, Noise
from jaxupo.problem import checks
from jaxupo.problem.exporting import exportable
from jaxupo_domains import _instance
from jaxupo_domains._packing import Count, Packed, Packing, full
from jaxupo_domains._tables import lookup, lookup_set, pick, whole

LEVELS = ("low", "medium", "high")
EVENTS = ("none", "right", "wrong", "good-hint", "futile-hint")
NONE, RIGHT, WRONG, GOOD_HINT, FUTILE_HINT = range(5)

_PAPER_SKILLS = 6
_PAPER_PREREQUISITES = ((0, 2), (0, 3), (1, 3), (1, 4), (4, 5))
_PAPER_WEIGHTS = (1.2198048, 1.3627454, 2.2734613, 2.4778152, 2.1164362, 3.1053238)
_PAPER_HIGH = (0.861709, 0.90181434, 0.90920776, 0.94182616, 0.90769273, 0.91400516)
_PAPER_MEDIUM = (0.7110124, 0.7370734, 0.7659159, 0.74594194, 0.7894275, 0.7276146)
_PAPER_LOW = (0.5110731, 0.51994395, 0.5263212, 0.71097314, 0.5160548, 0.7196633)
_PAPER_UNREADY_MEDIUM = (0.0, 0.0, 0.73936312, 0.31977035, 0.72066947, 0.6454042)
_PAPER_UNREADY_LOW = (0.0, 0.0, 0.47852138, 0.30358358, 0.46670688, 0.66481234)
_PAPER_FORGET = (0.01, 0.046830118, 0.04062458, 0.023865685, 0.04388811, 0.01)


@exportable("skill_teaching.Student")
class Student(NamedTuple):
    medium: BitSet  # over skills. Those in neither set are low.
    high: BitSet
    event: Count  # what the last step's teaching led to
    skill: Count  # which skill that concerned, or 0 if there is no event


def skill_teaching(
    *,
    skills: int = 6,
    prerequisites: Sequence[Sequence[int]] | None = None,
    weights: float | Sequence[float] | None = None,
    high_answer_rates: float | Sequence[float] | None = None,
    medium_answer_rates: float | Sequence[float] | None = None,
    low_answer_rates: float | Sequence[float] | None = None,
    unready_medium_answer_rates: float | Sequence[float] | None = None,
    unready_low_answer_rates: float | Sequence[float] | None = None,
    forget_rates: float | Sequence[float] | None = None,
) -> Domain:
    """Raise a student's skills from low to high, with questions and hints.

    Steps alternate. On one the tutor asks about a skill or gives a hint, which leads to an event.
    On the next it can only wait while the levels change. A right answer raises the skill and a
    wrong one lowers it. A hint lifts a low skill to medium if it is ready, which means that all
    its prerequisites are high. Every other medium skill falls to low.
    `make_state(levels="medium", event="right", skill=2)` builds a state.

    Args:
        skills: How many there are. The paper's are cut or repeated for other sizes. Each list
            below has an item for each skill, and a single number stands for all.
        prerequisites: Pairs [i, j]: skill j builds on skill i.
        weights: What a skill pays each step while high, and costs while low.
        high_answer_rates: The chance of a right answer on a high skill.
        medium_answer_rates: The same on a medium skill that is ready.
        low_answer_rates: The same on a low skill that is ready.
        unready_medium_answer_rates: Times the number of prerequisites, the chance on a medium skill
            that is not ready.
        unready_low_answer_rates: The same for a low skill.
        forget_rates: The chance that a high skill falls to medium while another is taught.
    """
    skills = checks.whole_number("skills", skills, 1, _instance.MAX_CELLS)
    if prerequisites is None:
        prerequisites = _instance.repeated_pairs(_PAPER_PREREQUISITES, _PAPER_SKILLS, skills)
    needs = _instance.sources(_instance.pairs("prerequisites", prerequisites, skills), skills)
    weights = _instance.given(weights, _instance.repeated(_PAPER_WEIGHTS, skills))
    weights = _instance.each("weights", weights, checks.number, skills)
    if_high = _instance.rates("high_answer_rates", high_answer_rates, skills, _PAPER_HIGH)
    if_medium = _instance.rates("medium_answer_rates", medium_answer_rates, skills, _PAPER_MEDIUM)
    if_low = _instance.rates("low_answer_rates", low_answer_rates, skills, _PAPER_LOW)
    if_unready_medium = _instance.rates(
        "unready_medium_answer_rates", unready_medium_answer_rates, skills, _PAPER_UNREADY_MEDIUM
    )
    if_unready_low = _instance.rates(
        "unready_low_answer_rates", unready_low_answer_rates, skills, _PAPER_UNREADY_LOW
    )
    forget_rates = _instance.rates("forget_rates", forget_rates, skills, _PAPER_FORGET)
    packing = Packing.up_to(Student(full(skills), full(skills), FUTILE_HINT, skills - 1))

    def chance_of_right(student: Student, skill: jax.Array, missing: BitSet) -> jax.Array:
        medium = student.medium[skill]
        ready = pick(medium, lookup(if_medium, skill), lookup(if_low, skill))
        unready = pick(medium, lookup(if_unready_medium, skill), lookup(if_unready_low, skill))
        unready *= lookup([len(earlier) for earlier in needs], skill)
        below_high = pick(missing.any(), unready, ready)
        return pick(student.high[skill], lookup(if_high, skill), below_high)

    def teach(noise: Noise, student: Student, action: jax.Array) -> Student:
        is_hint = action >= skills
        skill = action - skills * whole(is_hint)
        missing = lookup_set(needs, skills, skill) & ~student.high
        right = noise.bernoulli(skills + skill, chance_of_right(student, skill, missing))
        event = jnp.where(is_hint, GOOD_HINT + whole(missing.any()), WRONG - whole(right))
        return student._replace(event=event, skill=skill)

    def learn(noise: Noise, student: Student) -> Student:
        medium, high, event, skill = student
        forgotten = BitSet.from_flags(noise.bernoulli(*each) for each in enumerate(forget_rates))
        level = whole(medium[skill]) + 2 * whole(high[skill])
        rises = (event == RIGHT) | ((event == GOOD_HINT) & (level == 0))
        level += whole(rises) - whole(event == WRONG)
        medium = (high & forgotten).set(skill, level == 1)
        return Student(medium, (high & ~forgotten).set(skill, level >= 2), NONE, 0)

    def step(
        key: chex.PRNGKey, state: Packed[Student], action: jax.Array
    ) -> tuple[Packed[Student], jax.Array, bool]:
        student, noise = state.unpack(), Noise(key)
        taught, learnt = teach(noise, student, action), learn(noise, student)
        after = jax.tree.map(
            functools.partial(jnp.where, student.event == NONE),
            packing.pack(taught),
            packing.pack(learnt),
        )
        worth = (
            pick(student.high[skill], weight, pick(student.medium[skill], 0, -weight))
            for skill, weight in enumerate(weights)
        )
        return after, functools.reduce(jnp.add, worth), False

    def legal_actions(state: Packed[Student]) -> jax.Array:
        teaching = state.unpack().event == NONE
        return jnp.stack([*[teaching] * (2 * skills), ~teaching])

    def make_state(
        levels: str | Sequence[str] = "low", event: str = "none", skill: int = 0
    ) -> Packed[Student]:
        numbers = _instance.choices("levels", levels, LEVELS, skills)
        medium, high = (BitSet.from_flags(at == level for at in numbers) for level in (1, 2))
        pending = _instance.choice("event", event, EVENTS)
        skill = _instance.index("skill", skill, skills)
        return packing.pack(Student(medium, high, pending, 0 if pending == NONE else skill))

    def show_state(state: Packed[Student]) -> str:
        medium, high, event, skill = state.unpack()
        pending = "none" if event == NONE else f"{EVENTS[int(event)]} on skill {skill}"
        return (
            f"high: {high.indices()}\nmedium: {medium.indices()}\n"
            f"low: {(~(medium | high)).indices()}\nevent: {pending}"
        )

    return Domain(
        name="skill-teaching",
        num_actions=2 * skills + 1,
        horizon=50,
        reset=lambda key: make_state(),
        step=step,
        legal_actions=legal_actions,
        action_names=[
            *(f"{verb} {skill}" for verb in ("ask", "hint") for skill in range(skills)),
            "wait",
        ],
        make_state=make_state,
        show_state=show_state,
    )
