"""Process-wide set-up. The command may do this; the library never does.

JAX takes seconds to import. So the commands check their arguments first, and import it and the rest
of jaxupo in their bodies, inside `importing`.
"""

import contextlib
import gc
import importlib.util
import logging
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

import click

OWN_PROCESS = object()  # as click's `obj`. Without it, a command leaves the process as it is.
_GRACE_SECONDS = 1.0  # after Ctrl-C, for the command to close what it has open
_REPRIEVES = threading.Semaphore(0)


def prepare_process() -> None:
    """Find modules in the current folder, and keep warnings short."""
    sys.path.append(str(Path.cwd()))  # last, so that a stray file cannot hide a library
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C ends the process soon, although XLA stops neither compiling nor computing for it."""
    heard, told = socket.socketpair()  # on Windows, nothing else can be told of a signal
    told.setblocking(False)
    signal.set_wakeup_fd(told.fileno())

    def watch() -> None:  # Python's own handler runs only once the main thread is back from XLA
        while number := heard.recv(1):
            if number == bytes([signal.SIGINT]) and not _REPRIEVES.acquire(blocking=False):
                time.sleep(_GRACE_SECONDS)
                _abort()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except KeyboardInterrupt:
        _abort()
    finally:
        signal.set_wakeup_fd(-1)
        told.close()


@contextlib.contextmanager
def finishing() -> Iterator[None]:
    """Meanwhile the first Ctrl-C is the command's to handle, however long that takes."""
    _REPRIEVES.release()
    try:
        yield
    finally:
        _REPRIEVES.acquire(blocking=False)


def _abort() -> NoReturn:
    """A plain exit would wait for all that XLA has queued."""
    try:
        sys.stdout.flush()
        click.echo("\nAborted!", err=True)
    finally:
        os._exit(1)


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """For a command's heavy imports. It has JAX use every core."""
    if not _is_own_process():
        yield
        return
    gc.disable()  # imports leave little garbage
    try:
        _configure_jax()
        _defer_package("pyRDDLGym")  # it imports pygame and pyplot, which its parser does without
        yield
    finally:
        gc.freeze()  # or tracing would have the collector go through all of JAX several times
        gc.enable()


def uses_cache() -> bool:
    import jax

    return _is_own_process() and jax.config.values["jax_enable_compilation_cache"]


def announce_compiling() -> None:
    """From now on, say on standard error when a program is being compiled."""
    if _is_own_process():
        logger = logging.getLogger("jaxupo")
        logger.addHandler(_AboveProgressBar())
        logger.setLevel(logging.INFO)
        logger.propagate = False


class _AboveProgressBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(record.getMessage(), sys.stderr)


def device_in_use() -> str:
    """The devices, for people. It warns of a GPU that lies idle."""
    import jax

    from jaxupo.host import devices

    if advice := devices.unseen_gpu_advice():
        warnings.warn(advice, stacklevel=1)
    return devices.describe(jax.local_devices())


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _is_own_process() -> bool:
    return click.get_current_context().obj is OWN_PROCESS


def _defer_package(name: str) -> None:
    """Let a package's modules be imported without its `__init__`, which runs once it is needed."""
    spec = None if name in sys.modules else importlib.util.find_spec(name)
    if spec is None or (loader := spec.loader) is None:
        return
    package = sys.modules[name] = importlib.util.module_from_spec(spec)

    def run_and_get(attribute: str) -> object:
        if attribute.startswith("__") and attribute not in ("__all__", "__version__"):
            raise AttributeError(attribute)  # `inspect` asks every module for such names
        del vars(package)["__getattr__"]
        loader.exec_module(package)
        return getattr(package, attribute)

    vars(package)["__getattr__"] = run_and_get


def _configure_jax() -> None:
    import jax

    from jaxupo.host.devices import share_gpu_memory

    share_gpu_memory()
    flags = os.environ.get("XLA_FLAGS", "")
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "host_platform_device_count" not in flags:
        jax.config.update("jax_num_cpu_devices", usable_cores())
    # JAX_COMPILATION_CACHE_DIR moves jaxupo's cache. JAX need not keep a second copy there.
    jax.config.update("jax_compilation_cache_dir", None)
