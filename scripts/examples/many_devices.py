"""Spread episodes, and then your own batch of searches, over all local devices.

    JAX_NUM_CPU_DEVICES=2 python scripts/examples/many_devices.py

JAX sees a CPU as one device unless that variable is set: give it the number of cores. GPUs need no
setting. What is printed after the first line does not depend on the number of devices.
"""

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

import jaxupo

EPISODES, SEARCHES = 1024, 240


def decide_on_all_devices(plan: jaxupo.Plan, keys: jax.Array, states: object) -> jax.Array:
    """The actions int32[N] in N states. The number of devices must divide N."""
    mesh, shared_out = Mesh(np.array(jax.local_devices()), ("device",)), PartitionSpec("device")
    decide = jax.shard_map(jax.vmap(plan), mesh=mesh, in_specs=shared_out, out_specs=shared_out)
    return jax.jit(decide)(keys, states).action


def main() -> None:
    print(f"Devices: {jax.local_device_count()}")
    domain = jaxupo.make("sysadmin")

    result = jaxupo.evaluate(domain, episodes=EPISODES, agent="paired")  # it uses every device
    print(f"Mean return: {result.mean_return:.2f} ± {result.ci99:.2f}")

    keys = jax.random.split(jax.random.key(0), SEARCHES)
    plan = jaxupo.planner(domain, agent="paired")
    actions = decide_on_all_devices(plan, keys, jax.vmap(domain.reset)(keys))
    print(f"Times chosen, by action: {np.bincount(actions, minlength=domain.num_actions)}")


if __name__ == "__main__":
    main()
