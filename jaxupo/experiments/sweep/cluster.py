"""Playing tasks on Dask workers. Models go out and returns come back over Dask's connections."""

import contextlib
import functools
import importlib
import itertools
import pickle
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from jaxupo.errors import JaxupoError, import_extra
from jaxupo.experiments.sweep.player import Outcome, Player
from jaxupo.experiments.sweep.tasks import Program, Task, batches
from jaxupo.host.configuration import current_settings, using_settings
from jaxupo.host.devices import share_gpu_memory
from jaxupo.version import VERSION

_SPARE_TASKS = 8  # submitted beyond two a thread, for workers that join later
_LOOK_SECONDS = 3.0  # without a result, before the workers are looked at

# A worker's state. It keeps two programs, as Dask may hand it a task slightly out of order.
_PLAYER = Player(keep=2)
_ONE_AT_A_TIME = threading.Lock()  # a task already uses all of the process's devices


class _Attempt(NamedTuple):
    """`deaths` counts the workers that held the batch, and ended without closing."""

    rank: int
    batch: list[Task]
    deaths: int = 0


@contextlib.contextmanager
def connected(address: str) -> Iterator[Any]:
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise JaxupoError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Give the address that "
            "`dask scheduler` prints, such as tcp://127.0.0.1:8786."
        ) from error
    with client:
        yield client
        client.run(_release, on_error="ignore")


def play_all(
    client: Any, tasks: Iterable[Task], say: Callable[[str], None], cache: bool
) -> Iterator[tuple[Task, Outcome]]:
    """Each task with its outcome, as they finish. Dask plays a lost worker's tasks again."""
    rooms: dict[Program, int] = {}  # as the workers report them. Until then tasks go alone.
    waiting = enumerate(batches(tasks, lambda task: rooms.get(task.program, 0)))
    watch = _Watch(client, say)
    running: dict[Any, _Attempt] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def submit(attempt: _Attempt) -> None:
        future = client.submit(_sealed(attempt.batch, cache), pure=False, priority=-attempt.rank)
        running[future] = attempt
        future.add_done_callback(finished.put)

    watch.look()
    while True:
        # Few tasks are out at a time, so the workers move through the programs together.
        room = _SPARE_TASKS + 2 * sum(client.nthreads().values()) - len(running)
        for rank, batch in itertools.islice(waiting, max(room, 0)):
            submit(_Attempt(rank, batch))
        if not running:
            return
        try:
            future = finished.get(timeout=_LOOK_SECONDS)
        except queue.Empty:
            watch.look()
            continue
        attempt = running.pop(future)
        if (result := _result(future)) is None:
            submit(_after_lost_workers(client, future, attempt))
        else:
            outcomes, rooms[attempt.batch[0].program] = result
            yield from zip(attempt.batch, outcomes, strict=True)
        future.release()


class _Watch:
    """Says when no worker can play, once each time that it comes to that."""

    def __init__(self, client: Any, say: Callable[[str], None]) -> None:
        self._client, self._say, self._said = client, say, ""

    def look(self) -> None:
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        found, trouble = [worker["status"] for worker in workers], ""
        if not found:
            trouble = "The scheduler has no workers. Waiting for some to join."
        elif set(found) == {"paused"}:
            trouble = (
                "Every worker is paused, as Dask does above 80% of its memory limit, and JAX "
                "seldom gives memory back. Start workers with a higher --memory-limit, or lower "
                "chunk_size. Waiting meanwhile; finished results are safe."
            )
        if trouble and trouble != self._said:
            self._say(trouble)
        self._said = trouble


def _sealed(batch: list[Task], cache: bool) -> Callable[[], Any]:
    """A job that only a worker opens. The scheduler unpickles its jobs, and may lack jaxupo."""
    data, version = (
        pickle.dumps(functools.partial(_play, batch, current_settings(), cache)),
        VERSION,
    )

    def jaxupo_episodes() -> Any:  # annotations are pickled too, so none may name jaxupo
        own = importlib.import_module("jaxupo").__version__
        if own != version:
            raise ImportError(f"it has jaxupo {own}, and the sweep has {version}", name="jaxupo")
        return pickle.loads(data)()

    return jaxupo_episodes


def _play(batch: list[Task], jax_settings: str, cache: bool) -> tuple[list[Outcome], int]:
    share_gpu_memory()  # several workers may have one GPU
    with _ONE_AT_A_TIME, using_settings(jax_settings):
        _PLAYER.cache = cache
        return _PLAYER.play(batch), _PLAYER.room(batch[0])


def _result(future: Any) -> tuple[list[Outcome], int] | None:
    """None if Dask gave up on it, since too many of its workers went away."""
    distributed = import_extra("distributed", "cluster")
    try:
        return future.result()
    except ImportError as error:
        raise JaxupoError(
            f"A worker cannot play: {error}. Install the same release of jaxupo on every worker."
        ) from error
    except distributed.KilledWorker:
        return None
    except CancelledError as error:
        raise JaxupoError(
            "The scheduler is gone, or has cancelled the work. Finished results are safe: run the "
            "command again to resume."
        ) from error


def _after_lost_workers(client: Any, future: Any, attempt: _Attempt) -> _Attempt:
    """Dask also blames a task for workers that closed cleanly, as at the end of their jobs."""
    deaths, events = attempt.deaths, client.get_events()
    for _, event in events.get("all", ()):
        if event.get("action") == "remove-worker" and future.key in event["processing-tasks"]:
            own = (each.get("action") for _, each in events.get(event["worker"], ()))
            deaths += "closing-worker" not in own
    if deaths > future.exception().allowed_failures:
        raise JaxupoError(
            f"{attempt.batch[0].cell}: several workers died playing this. Give them more memory or "
            "time, or lower chunk_size or save_every, and run the command again."
        )
    return attempt._replace(deaths=deaths)


def _release() -> None:
    if _ONE_AT_A_TIME.acquire(blocking=False):  # if not, another sweep is using the worker
        try:
            _PLAYER.close()
        finally:
            _ONE_AT_A_TIME.release()
