"""Monte Carlo tree search for stochastic problems in pure JAX, with the AUPO decision rule."""

from jaxupo.bitset import BitSet
from jaxupo.domain import Domain
from jaxupo.errors import JaxupoError
from jaxupo.noise import Noise
from jaxupo.registry import domain_names, make

__all__ = ["BitSet", "Domain", "JaxupoError", "Noise", "domain_names", "make"]
