"""Most tests run little and wait for XLA, so their process compiles quickly, to slower code.

A test that runs for long, or is about the optimised program, takes `optimised_jit`. A process that
a test starts compiles as a user's does, unless it is given the variables `QUICKLY`.
"""

import jax
import jaxlib.version

# Each option's value here, and XLA's default.
_OPTIONS = {
    "xla_backend_optimization_level": (0, 3),
    "xla_llvm_disable_expensive_passes": (True, False),
}
# XLA aborts on a flag that it has dropped, so these go only to versions known to have them.
if jaxlib.version.__version_info__ < (0, 13):
    _OPTIONS["xla_cpu_parallel_codegen_split_count"] = (1, 32)
if jaxlib.version.__version_info__ < (0, 11):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = (False, True)

QUICKLY = {
    "XLA_FLAGS": " ".join(f"--{name}={quick}".lower() for name, (quick, _) in _OPTIONS.items())
}


def optimised_jit(function, **options):
    """`jax.jit` as it is for a user, with these compiler options."""
    defaults = {name: default for name, (_, default) in _OPTIONS.items()}
    return jax.jit(function, compiler_options=defaults | options)


quick_jit = jax.jit
