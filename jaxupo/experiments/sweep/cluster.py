"""Playing tasks on Dask workers. Models go out and returns come back over Dask's connections."""

import contextlib
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jaxupo.errors import JaxupoError, import_extra
from jaxupo.experiments.sweep.player import Outcome, Player
from jaxupo.experiments.sweep.tasks import Task
from jaxupo.version import VERSION

_SPARE_TASKS = 8  # submitted beyond two a thread, for workers that join later

# A worker's state. It keeps two programs, as Dask may hand it a task slightly out of order.
_PLAYER = Player(keep=2)
_ONE_AT_A_TIME = threading.Lock()  # a task already uses all of the process's devices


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
    client: Any, tasks: Iterable[Task], say: Callable[[str], None]
) -> Iterator[tuple[Task, Outcome]]:
    """Each task with its outcome, as they finish. Dask plays a lost worker's tasks again."""
    if not client.nthreads():
        say("The scheduler has no workers yet. Waiting for some to join.")
    waiting = enumerate(tasks)
    running: dict[Any, Task] = {}
    finished = import_extra("distributed", "cluster").as_completed(loop=client.loop)
    while True:
        # Few tasks are out at a time, so the workers move through the programs together.
        room = _SPARE_TASKS + 2 * sum(client.nthreads().values()) - len(running)
        for rank, task in itertools.islice(waiting, max(room, 0)):
            future = client.submit(_Job(task), pure=False, priority=-rank)
            running[future] = task
            finished.add(future)
        if not running:
            return
        future = next(finished)
        task = running.pop(future)
        yield task, _outcome(future, task)
        future.release()


class _Job:
    """Keeps the task whole: Dask would search a tuple among its arguments for keys and calls."""

    __name__ = "jaxupo-episodes"

    def __init__(self, task: Task) -> None:
        self._task, self._version = task, VERSION

    def __call__(self) -> Outcome:
        if self._version != VERSION:
            raise JaxupoError(
                f"A worker has jaxupo {VERSION} and the sweep has {self._version}. "
                "Install the same release on both."
            )
        with _ONE_AT_A_TIME:
            return _PLAYER.play(self._task)


def _outcome(future: Any, task: Task) -> Outcome:
    distributed = import_extra("distributed", "cluster")
    try:
        return future.result()
    except distributed.KilledWorker as error:
        raise JaxupoError(
            f"{task.cell}: several workers died playing this. Give them more memory or time, or "
            "lower chunk_size or save_every, and run the command again."
        ) from error


def _release() -> None:
    if _ONE_AT_A_TIME.acquire(blocking=False):  # if not, another sweep is using the worker
        try:
            _PLAYER.close()
        finally:
            _ONE_AT_A_TIME.release()
