"""The contract where a memory meets several trees, a prior, a leaf value and transpositions."""

import pytest

from tests.contract import programs, properties

pytestmark = pytest.mark.thorough


class TestGuidedMemory(
    properties.ShortProblems, properties.LongProblems, properties.LeafValues, properties.Memory
):
    program = programs.GUIDED_MEMORY
