"""Process-wide set-up. The command may do this; the library never does."""

import gc
import os
import sys
import warnings
from pathlib import Path

import jax

from jaxupo.compiler.host import devices


def prepare_process() -> None:
    """Use every core, keep compiled programs, and find modules in the current folder."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "host_platform_device_count" not in flags:
        jax.config.update("jax_num_cpu_devices", usable_cores())
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        _use_cache(Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "jaxupo")
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    sys.path.append(str(Path.cwd()))  # last, so that a stray file cannot hide a library
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    gc.freeze()  # or tracing would have the collector go through all of JAX several times


def device_in_use() -> str:
    """The devices, for people. It warns of a GPU that lies idle."""
    if advice := devices.unseen_gpu_advice():
        warnings.warn(advice, stacklevel=1)
    return devices.describe(jax.local_devices())


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _use_cache(folder: Path) -> None:
    try:
        folder = folder.expanduser()
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # no home, or a read-only one: compile each time
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
