"""Academic Advising (IPPC 2014): choose which course to take next."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax

from jaxupo import BitSet, Domain, Noise
from jaxupo.problem import checks
from jaxupo.problem.exporting import exportable
from jaxupo_domains import _instance
from jaxupo_domains._packing import Packed, Packing, full
from jaxupo_domains._tables import lookup, lookup_set, pick, real

_PAPER_COURSES = 15
_PAPER_REQUIRED = (1, 2, 6, 9)
_PAPER_PREREQUISITES = (
    *((1, 3), (0, 4), (2, 4), (0, 5), (4, 5), (0, 6), (1, 6), (0, 7), (4, 7), (5, 7), (0, 8)),
    *((2, 8), (1, 9), (1, 10), (4, 10), (0, 11), (1, 11), (4, 11), (6, 12), (8, 12), (10, 13)),
    *((8, 14), (13, 14)),
)


@exportable("academic_advising.Transcript")
class Transcript(NamedTuple):
    passed: BitSet
    taken: BitSet


def academic_advising(
    *,
    courses: int = 15,
    prerequisites: Sequence[Sequence[int]] | None = None,
    required: Sequence[int] | None = None,
    pass_rate: float = 0.8,
    unprepared_pass_rate: float = 0.2,
    course_cost: float = 1.0,
    retake_cost: float = 2.0,
    progress_reward: float = 5.0,
    incomplete_cost: float = 5.0,
) -> Domain:
    """Take one course a step, in an order that makes passing likely.

    Action i takes course i, even if it is passed already. The episode ends when every course is
    passed. A passed course counts as taken: `make_state(passed=[0, 1], taken=[4])`.

    Args:
        courses: How many there are. The paper's curriculum is cut or repeated for other sizes.
        prerequisites: Pairs [i, j]: passing course i helps with course j.
        required: The courses that the degree needs.
        pass_rate: The chance of passing a course that has no prerequisites.
        unprepared_pass_rate: The chance of passing any other with none of them passed. With k of
            its n prerequisites passed, the gap from this to 1 closes by k / (n + 1).
        course_cost: The price of a first attempt.
        retake_cost: The price of a later one.
        progress_reward: Paid each step, times the share of all courses that are passed.
        incomplete_cost: Charged each step, times the share of required courses still missing.
    """
    courses = checks.whole_number("courses", courses, 1, _instance.MAX_CELLS)
    if prerequisites is None:
        prerequisites = _instance.repeated_pairs(_PAPER_PREREQUISITES, _PAPER_COURSES, courses)
    if required is None:
        required = _instance.repeated_indices(_PAPER_REQUIRED, _PAPER_COURSES, courses)
    needs = _instance.sources(_instance.pairs("prerequisites", prerequisites, courses), courses)
    degree = set(_instance.indices("required", required, courses))
    pass_rate = checks.probability("pass_rate", pass_rate)
    unprepared_pass_rate = checks.probability("unprepared_pass_rate", unprepared_pass_rate)
    course_cost = checks.number("course_cost", course_cost)
    retake_cost = checks.number("retake_cost", retake_cost)
    per_passed = real(checks.number("progress_reward", progress_reward) / courses)
    per_missing = real(checks.number("incomplete_cost", incomplete_cost) / max(len(degree), 1))
    gains = [(1 - unprepared_pass_rate) / (1 + len(earlier)) for earlier in needs]
    floors = [unprepared_pass_rate if earlier else pass_rate for earlier in needs]
    packing = Packing.up_to(Transcript(full(courses), full(courses)))

    def chance_of_passing(passed: BitSet, course: jax.Array) -> jax.Array:
        prepared = (passed & lookup_set(needs, courses, course)).count()
        return lookup(floors, course) + lookup(gains, course) * real(prepared)

    def step(
        key: chex.PRNGKey, state: Packed[Transcript], course: jax.Array
    ) -> tuple[Packed[Transcript], jax.Array, jax.Array]:
        passed, taken = state.unpack()
        standing = per_passed * real(passed.count()) - per_missing * real((~passed).count(degree))
        fee = pick(taken[course], retake_cost, course_cost)
        passes = Noise(key).bernoulli(0, chance_of_passing(passed, course))
        passed |= passed.set(course, passes)
        return packing.pack(Transcript(passed, taken.set(course))), standing - fee, passed.all()

    def make_state(passed: Sequence[int] = (), taken: Sequence[int] = ()) -> Packed[Transcript]:
        credits = _instance.bit_set("passed", passed, courses)
        attempts = _instance.bit_set("taken", taken, courses)
        return packing.pack(Transcript(credits, attempts | credits))

    def show_state(state: Packed[Transcript]) -> str:
        passed, taken = (part.indices() for part in state.unpack())
        return f"passed: {passed}\ntaken: {taken}\nstill required: {sorted(degree - set(passed))}"

    return Domain(
        name="academic-advising",
        num_actions=courses,
        horizon=50,
        reset=lambda key: make_state(),
        step=step,
        action_names=[f"take {course}" for course in range(courses)],
        make_state=make_state,
        show_state=show_state,
    )
