"""Compile for an NVIDIA H100, which need not be there, and count what a planner would launch.

Nothing runs. It needs JAX's CUDA plugin and NVIDIA's compiler, for which docs/benchmarks.md gives
the command. With --check it fails if a count passes the limits that hold for SysAdmin.
"""

import importlib.util
import os
import time
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxupo
from jaxupo.compiler.lanes.forms import FORCING_VARIABLE
from jaxupo.learning.training import Training
from jaxupo.simulation.size import LIMIT_VARIABLE
from scripts import hlo

LANES, ITERATIONS, LEVELS = 4096, 100, 3
COUNTS = "Launches", "Waits", "Unknown loops", "Tree copies"
LIMITS = {"aupo": (70, 6, 2, 0), "graph": (25, 0.5, 1), "mpc": (5, 0, 0)}
_LEARNING_STEPS = 2**24
# The figures are from openxla/xla#25919.
_DEVICE_BYTES = 84_929_347_584
_DEVICE = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 49_152,
    "shared_memory_per_block_optin": 232_448,
    "shared_memory_per_core": 233_472,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65_535,
    "block_dim_limit_z": 65_535,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 52_428_800,
    "device_memory_size": _DEVICE_BYTES,
    "registers_per_core_limit": 65_536,
    "registers_per_block_limit": 65_536,
    "cuda_compute_capability": "{ major: 9 }",
    "driver_version": '"12.9.0"',
}


def absent_h100() -> NamedSharding:
    """Call it before JAX starts a backend."""
    try:
        spec = importlib.util.find_spec("nvidia.cuda_nvcc")
    except ModuleNotFoundError:
        spec = None
    if spec is None or not spec.submodule_search_locations:
        raise click.ClickException("NVIDIA's compiler is missing. See docs/benchmarks.md.")
    toolkit = Path(next(iter(spec.submodule_search_locations)))
    os.environ["PATH"] += f"{os.pathsep}{toolkit / 'bin'}"
    # Tuning would have to run kernels.
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit} --xla_gpu_autotune_level=0"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # registers the plugin
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = (
        f'gpu_device_info {{ {fields} }} platform_name: "CUDA" '
        'device_description_str: "NVIDIA H100 80GB HBM3" '
        "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 9 }"
    )
    topology = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    return NamedSharding(Mesh(np.array(topology.devices), ("device",)), PartitionSpec())


def compiled_text(domain: jaxupo.Domain, agent: str, gpu: NamedSharding) -> str:
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0), LANES))
    inputs = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=gpu),
        (keys, jax.eval_shape(jax.vmap(domain.reset), keys)),
    )
    plan = jax.jit(jax.vmap(jaxupo.planner(domain, ITERATIONS, agent=agent)))
    return plan.lower(*inputs).compile().as_text() or ""


def counts(domain: jaxupo.Domain, agent: str, gpu: NamedSharding) -> dict[str, Any]:
    """Launches and waits are those of a whole decision, over its iterations."""
    began = time.perf_counter()
    program = hlo.Program(compiled_text(domain, agent, gpu))
    seconds, work = time.perf_counter() - began, program.work(LEVELS)
    return {
        "Launches": round(work.launches / ITERATIONS, 1),
        "Waits": round(work.waits / ITERATIONS, 1),
        "Unknown loops": program.unknowns(),
        "Tree copies": program.copies_in_loops(LANES * (ITERATIONS + 1)),
        "Compiling, s": round(seconds),
    }


@click.command(help=__doc__)
@click.argument("names", metavar="[DOMAIN]...", nargs=-1)
@click.option("--agent", "agents", multiple=True, default=["aupo"], help="Repeatable.")
@click.option("--learn", is_flag=True, help="Also compile the programs of `learn`.")
@click.option("--check", is_flag=True, help="Fail if a count passes its limit.")
def main(names: tuple[str, ...], agents: tuple[str, ...], learn: bool, check: bool) -> None:
    os.environ[FORCING_VARIABLE] = "1"  # or the model is laid out for the CPU that traces it
    os.environ[LIMIT_VARIABLE] = str(_DEVICE_BYTES / 1e9)
    gpu = absent_h100()
    click.echo(f"| Domain | Agent | {' | '.join(COUNTS)} | Compiling, s |\n|---|---|{'--:|' * 5}")
    for name in names or jaxupo.domain_names():
        for agent in agents:
            row = counts(jaxupo.make(name), agent, gpu)
            click.echo(f"| {name} | {agent} | {' | '.join(map(str, row.values()))} |")
            limits = zip(COUNTS, LIMITS.get(agent, ()), strict=False)
            if check and (over := [count for count, limit in limits if row[count] > limit]):
                raise click.ClickException(f"Past the limit: {', '.join(over)}.")
        if learn:
            began = time.perf_counter()
            Training(jaxupo.make(name), _LEARNING_STEPS, 0, list(gpu.device_set), cache=False)
            click.echo(f"| {name} | learn | {' |' * 4} {time.perf_counter() - began:.0f} |")


if __name__ == "__main__":
    main()
