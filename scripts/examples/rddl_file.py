"""Plan on an RDDL file: one decision, many episodes, and episodes in pyRDDLGym's own simulator.

pip install ".[rddl]"
python scripts/examples/rddl_file.py
"""

from pathlib import Path

import jax
import pyRDDLGym

import jaxupo

FILE = str(Path(__file__).with_name("lighthouses.rddl"))  # a domain and its one instance


def main() -> None:
    domain = jaxupo.make(FILE)

    assert domain.make_state is not None
    state = domain.make_state(lit=[False, True, False, True])
    decision = jax.jit(jaxupo.planner(domain, 200, agent="paired"))(jax.random.key(0), state)
    print(f"With the harbour and the reef dark: {domain.action_name(decision.action)}")

    for agent in ("random", "paired"):
        result = jaxupo.evaluate(domain, agent=agent)
        print(f"{agent}: {result.mean_return:.1f} ± {result.ci99:.1f}")

    env = pyRDDLGym.RDDLEnv(FILE, None)
    returns = jaxupo.rddl_agent(env, agent="paired").evaluate(env, episodes=20, seed=0)
    print(f"paired in pyRDDLGym: {returns['mean']:.1f}")


if __name__ == "__main__":
    main()
