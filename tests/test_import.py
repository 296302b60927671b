"""Using the library costs little and changes nothing around it."""

import json

SCRIPT = """
import json, os, sys
import jax

def surroundings():
    return {name: repr(value) for name, value in jax.config.values.items()} | dict(os.environ)

before = surroundings()
import jaxupo
loaded = sorted({name.partition(".")[0] for name in sys.modules})
jax.config.update("jax_num_cpu_devices", 2)  # refused once anything has started the backend
before["jax_num_cpu_devices"] = "2"

domain, key = jaxupo.make("bandit"), jax.random.key(0)
jax.eval_shape(jaxupo.planner(domain), key, domain.reset(key))
jaxupo.evaluate(domain, episodes=2, agent="random")
after = surroundings()
changed = [name for name in before if before[name] != after.get(name)]
print(json.dumps({"loaded": loaded, "changed": changed}))
"""
HEAVY = {"click", "matplotlib", "optax", "scipy", "tqdm", "dask", "jaxupo_domains"}
EXTRAS = {"gymnax", "jumanji", "mctx", "pgx", "pyRDDLGym", "pyRDDLGym_jax", "rddlrepository"}


def test_import_is_light_and_the_global_configuration_is_untouched(run_python, tmp_path):
    process = run_python(tmp_path, "-c", SCRIPT)
    assert process.returncode == 0, process.stderr
    report = json.loads(process.stdout)
    assert not set(report["loaded"]) & (HEAVY | EXTRAS)
    assert report["changed"] == []
    assert list(tmp_path.iterdir()) == []
