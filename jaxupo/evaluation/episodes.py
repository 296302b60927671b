"""Playing many episodes, in chunks, over all local devices."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxupo.agents import make_settings
from jaxupo.compiler.kernels import with_fallback
from jaxupo.errors import non_finite_reward
from jaxupo.evaluation import chunks, rounds
from jaxupo.evaluation.program import Program, compile_program
from jaxupo.planning import make_plan, search_shape
from jaxupo.problem import checks
from jaxupo.problem.domain import Domain
from jaxupo.search import memory
from jaxupo.search.model import LeafValue, RolloutPolicy
from jaxupo.settings import Settings

DEFAULT_EPISODES = 256
MAX_EPISODES = 100_000_000
MAX_SEED = 2**64 - 1


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome of E episodes.

    Attributes:
        returns: float64[E], each episode's discounted return.
        lengths: int64[E], the decisions made in each.
        compile_seconds: Wall time spent tracing and compiling.
        run_seconds: Wall time spent playing.
    """

    returns: np.ndarray
    lengths: np.ndarray
    compile_seconds: float
    run_seconds: float

    @property
    def episodes(self) -> int:
        return len(self.returns)

    @property
    def decisions(self) -> int:
        return int(self.lengths.sum())

    @property
    def mean_return(self) -> float:
        return float(self.returns.mean())

    @property
    def std_return(self) -> float:
        """The sample standard deviation. NaN for one episode."""
        return float(self.returns.std(ddof=1)) if self.episodes > 1 else math.nan

    @property
    def ci99(self) -> float:
        """Half the width of the mean's 99% Student-t interval. NaN for one episode."""
        return half_width_99(self.std_return, self.episodes)


def half_width_99(std: float, count: int) -> float:
    from scipy import special

    return float(special.stdtrit(count - 1, 0.995) * std / math.sqrt(count))


def evaluate(
    domain: Domain,
    *,
    episodes: int = DEFAULT_EPISODES,
    seed: int = 0,
    chunk_size: int | None = None,
    progress: bool | None = None,
    rollout_policy: RolloutPolicy | None = None,
    leaf_value: LeafValue | None = None,
    params: Any = None,
    **options: Any,
) -> Evaluation:
    """Play whole episodes, planning afresh at every step.

    An episode's return depends on the seed and its number alone: not on how many episodes there
    are, on the chunk size or on the devices. The planner's randomness is independent of the real
    episode's. A NaN or infinite reward, real or simulated, raises an error.

    Args:
        chunk_size: Episodes searched at once on each device. By default it suits the hardware.
        progress: Whether to show a progress bar. By default, if standard error is a terminal.
        rollout_policy, leaf_value, params, **options: As for `jaxupo.planner`.
    """
    from tqdm import tqdm

    episodes = checks.whole_number("episodes", episodes, 1, MAX_EPISODES)
    settings = make_settings(**options)
    evaluator = Evaluator(
        domain,
        episodes,
        chunk_size=chunk_size,
        rollout_policy=rollout_policy,
        leaf_value=leaf_value,
    )
    with tqdm(
        total=episodes,
        desc=domain.name,
        disable=None if progress is None else not progress,
        leave=False,
        bar_format="{l_bar}{bar}| {n:.0f}/{total} episodes [{elapsed}<{remaining}]",
    ) as bar:
        evaluator.compile(settings, params)
        bar.reset()
        return evaluator.play(settings, range(episodes), seed, params, bar.update)


class Evaluator:
    """Plays one domain under many settings, compiling once for each shape of its arrays.

    Programs are sized for `episodes` at a time, and any other number is played with the same ones.
    """

    def __init__(
        self,
        domain: Domain,
        episodes: int,
        *,
        chunk_size: int | None = None,
        devices: Sequence[Any] | None = None,
        rollout_policy: RolloutPolicy | None = None,
        leaf_value: LeafValue | None = None,
    ) -> None:
        search_shape(domain, Settings())  # refuses what is not a domain
        if chunk_size is not None:
            chunk_size = checks.whole_number("chunk_size", chunk_size, 1, MAX_EPISODES)
        self._domain, self._chunk_size = domain, chunk_size
        self._devices = list(devices or jax.local_devices())
        self._share = math.ceil(episodes / len(self._devices))  # of each device
        self._guides = (rollout_policy, leaf_value)
        self._programs: dict[Any, Program] = {}
        self._compile_seconds = 0.0

    def compile(self, settings: Settings, params: Any = None) -> Program:
        """The program for these settings, compiled now if it is new."""
        leaves, structure = jax.tree.flatten(params)
        key = (settings.program_key(), structure, *map(jax.typeof, leaves))
        if key not in self._programs:
            began = time.perf_counter()
            self._programs[key] = with_fallback(lambda: self._build(settings, params))
            self._compile_seconds += time.perf_counter() - began
        return self._programs[key]

    def play(
        self,
        settings: Settings,
        episodes: range,
        seed: int,
        params: Any = None,
        on_progress: Callable[[float], Any] = lambda episodes: None,
    ) -> Evaluation:
        """Play the episodes with these numbers. `on_progress` is told of each fraction played."""
        seed = checks.whole_number("seed", seed, 0, MAX_SEED)
        program = self.compile(settings, params)
        began = time.perf_counter()
        shared = jax.device_put((settings.as_arrays(), params), program.on_every_device)
        blocks = [
            self._play_block(program, episodes[at : at + program.size], seed, shared, on_progress)
            for at in range(0, len(episodes), program.size)
        ]
        returns, lengths = map(np.concatenate, zip(*blocks, strict=True))
        compile_seconds, self._compile_seconds = self._compile_seconds, 0.0
        return Evaluation(returns, lengths, compile_seconds, time.perf_counter() - began)

    def _chunk_for(self, settings: Settings, params: Any) -> int:
        if self._chunk_size is not None:
            return min(self._chunk_size, self._share)
        shape = search_shape(self._domain, settings)
        episode_bytes = settings.trees * memory.lane_bytes(shape, shape.suits_lists)
        is_one_kernel = chunks.model_fits_one_kernel(self._domain, *self._guides, params)
        largest = chunks.largest_chunk(
            self._devices[0], episode_bytes, settings.trees, is_one_kernel
        )
        return chunks.even_chunk(self._share, largest)

    def _build(self, settings: Settings, params: Any) -> Program:
        domain, chunk_size = self._domain, self._chunk_for(settings, params)
        memory.check_fits(search_shape(domain, settings), chunk_size * settings.trees)

        def play_rounds(block: rounds.Block, times: jax.Array, shared: Any) -> Any:
            plan = make_plan(domain, shared[0], *self._guides)
            return rounds.play_rounds(domain, plan, chunk_size, block, times, shared[1])

        size = chunk_size * min(math.ceil(self._share / chunk_size), rounds.CHUNKS_PER_CALL)
        start = jax.vmap(functools.partial(rounds.start, domain), in_axes=(None, 0))
        shared = settings.as_arrays(), params
        return compile_program(self._devices, start, play_rounds, size, shared)

    def _play_block(
        self,
        program: Program,
        episodes: range,
        seed: int,
        shared: Any,
        on_progress: Callable[[float], Any],
    ) -> tuple[np.ndarray, np.ndarray]:
        # Dealt to the devices like cards, so that a part-filled block still loads them evenly.
        seats = np.arange(program.size).reshape(len(self._devices), -1).T.ravel()[: len(episodes)]
        numbers = np.full(program.size, -1, np.int32)
        numbers[seats] = episodes
        horizon, discount = self._domain.horizon, float(self._domain.discount)
        returns, lengths = np.zeros(len(seats)), np.zeros(len(seats), np.int64)
        for steps, record in program.play(seed, numbers, horizon, shared):
            played, finite, rewards = (np.asarray(leaf)[seats, : len(steps)] for leaf in record)
            _check_finite(self._domain, rewards, finite, episodes, steps)
            lengths += played.sum(axis=1)
            for step, reward in zip(steps, rewards.T, strict=True):
                returns += discount**step * reward.astype(np.float64)
            reached = steps.stop if played[:, -1].any() else horizon
            on_progress(len(seats) * (reached - steps.start) / horizon)
            if reached == horizon:
                break
        return returns, lengths


def _check_finite(
    domain: Domain, rewards: np.ndarray, finite: np.ndarray, episodes: range, steps: range
) -> None:
    for place, good in (("the search", finite), ("the episode", np.isfinite(rewards))):
        if not good.all():
            step, episode = np.argwhere(~good.T)[0]
            raise non_finite_reward(
                f"{place} at step {steps[step] + 1} of episode {episodes[episode]}",
                domain.nan_advice,
            )
