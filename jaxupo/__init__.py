"""Monte Carlo tree search for stochastic problems in pure JAX, with the AUPO decision rule."""

from jaxupo.adapters.gymnax import from_gymnax
from jaxupo.adapters.jumanji import from_jumanji
from jaxupo.adapters.mctx import from_mctx
from jaxupo.adapters.pgx import from_pgx
from jaxupo.bitset import BitSet
from jaxupo.decision.rules import Decision, aupo, greedy, random_abs
from jaxupo.decision.statistics import RootStatistics, root_statistics
from jaxupo.domain import Domain
from jaxupo.errors import JaxupoError
from jaxupo.evaluation.episodes import Evaluation, evaluate
from jaxupo.evaluation.report.writing import report
from jaxupo.evaluation.sweep.running import sweep
from jaxupo.explanation.explaining import Explanation, explain
from jaxupo.noise import Noise
from jaxupo.planning import planner
from jaxupo.registry import domain_names, make
from jaxupo.search.inspection import Tree

__version__ = "0.1.0"

__all__ = [
    "BitSet",
    "Decision",
    "Domain",
    "Evaluation",
    "Explanation",
    "JaxupoError",
    "Noise",
    "RootStatistics",
    "Tree",
    "aupo",
    "domain_names",
    "evaluate",
    "explain",
    "from_gymnax",
    "from_jumanji",
    "from_mctx",
    "from_pgx",
    "greedy",
    "make",
    "planner",
    "random_abs",
    "report",
    "root_statistics",
    "sweep",
]
