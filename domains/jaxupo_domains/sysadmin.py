"""SysAdmin (IPPC 2011): keep a network running by rebooting one machine at a time."""

from collections.abc import Sequence

import chex
import jax

from jaxupo import BitSet, Domain, Noise
from jaxupo.problem import checks
from jaxupo_domains import _instance
from jaxupo_domains._tables import pick, real


def sysadmin(
    *,
    machines: int = 10,
    links: Sequence[Sequence[int]] | None = None,
    recovery_rate: float = 0.05,
    reboot_cost: float = 0.75,
) -> Domain:
    """Keep a network running by rebooting one machine at a time.

    Each running machine pays 1 a step. It is likelier to fail when those it depends on are down.
    The state is the set of running machines: `make_state(down=[3])`.

    Args:
        machines: How many there are. Action i reboots machine i, and the last action idles.
        links: Pairs [i, j]: machine j depends on machine i. By default a star, in which
            machine 0 and each of the others depend on one another.
        recovery_rate: The chance that a machine comes back without a reboot.
        reboot_cost: The price of a reboot.
    """
    machines = checks.whole_number("machines", machines, 1, _instance.MAX_CELLS)
    links = _star(machines) if links is None else _instance.pairs("links", links, machines)
    recovery_rate = checks.probability("recovery_rate", recovery_rate)
    reboot_cost = checks.number("reboot_cost", reboot_cost)
    depends_on = _instance.sources(links, machines)
    idle = machines

    def chance_of_running(running: BitSet, machine: int) -> jax.Array:
        support = real(1 + running.count(depends_on[machine]))
        stays_up = 0.45 + support * (0.5 / (1 + len(depends_on[machine])))
        return pick(running[machine], stays_up, recovery_rate)

    def step(
        key: chex.PRNGKey, running: BitSet, action: jax.Array
    ) -> tuple[BitSet, jax.Array, bool]:
        noise = Noise(key)
        survivors = BitSet.from_flags(
            noise.bernoulli(machine, chance_of_running(running, machine))
            for machine in range(machines)
        )
        cost = pick(action == idle, 0, reboot_cost)
        return survivors.set(action), real(running.count()) - cost, False

    def make_state(down: Sequence[int] = ()) -> BitSet:
        return ~_instance.bit_set("down", down, machines)

    return Domain(
        name="sysadmin",
        num_actions=machines + 1,
        horizon=50,
        reset=lambda key: make_state(),
        step=step,
        action_names=[*(f"reboot {machine}" for machine in range(machines)), "idle"],
        make_state=make_state,
        show_state=lambda running: f"running: {running.indices()}\ndown: {(~running).indices()}",
    )


def _star(machines: int) -> list[list[int]]:
    return [link for outer in range(1, machines) for link in ([0, outer], [outer, 0])]
