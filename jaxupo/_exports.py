"""All that `jaxupo` exports."""

from jaxupo.adapters.gymnax import from_gymnax
from jaxupo.adapters.jumanji import from_jumanji
from jaxupo.adapters.mctx import from_mctx
from jaxupo.adapters.pgx import from_pgx
from jaxupo.belief.belief import Belief
from jaxupo.decision.rules import Decision, aupo, greedy, random_abs
from jaxupo.decision.statistics import RootStatistics, root_statistics
from jaxupo.decision.tree import Tree
from jaxupo.errors import JaxupoError
from jaxupo.evaluation.comparison import Comparison, compare
from jaxupo.evaluation.episodes import evaluate
from jaxupo.evaluation.outcome import Evaluation
from jaxupo.evaluation.rddl_agent import rddl_agent
from jaxupo.evaluation.recording import Step
from jaxupo.evaluation.scenarios import episode_keys
from jaxupo.evaluation.trace import Trace
from jaxupo.experiments.report.writing import report
from jaxupo.experiments.sweep.running import sweep
from jaxupo.explanation.explaining import Explanation, explain
from jaxupo.learning.curve import Curve
from jaxupo.learning.learner import learn
from jaxupo.learning.policy import Policy
from jaxupo.planning import Plan, planner
from jaxupo.problem.bitset import BitSet
from jaxupo.problem.domain import Domain
from jaxupo.problem.factored import MultiBinary, MultiDiscrete
from jaxupo.problem.noise import Noise
from jaxupo.problem.registry import domain_names, make
from jaxupo.problem.spaces import Box, Discrete

__all__ = [
    "Belief",
    "BitSet",
    "Box",
    "Comparison",
    "Curve",
    "Decision",
    "Discrete",
    "Domain",
    "Evaluation",
    "Explanation",
    "JaxupoError",
    "MultiBinary",
    "MultiDiscrete",
    "Noise",
    "Plan",
    "Policy",
    "RootStatistics",
    "Step",
    "Trace",
    "Tree",
    "aupo",
    "compare",
    "domain_names",
    "episode_keys",
    "evaluate",
    "explain",
    "from_gymnax",
    "from_jumanji",
    "from_mctx",
    "from_pgx",
    "greedy",
    "learn",
    "make",
    "planner",
    "random_abs",
    "rddl_agent",
    "report",
    "root_statistics",
    "sweep",
]
