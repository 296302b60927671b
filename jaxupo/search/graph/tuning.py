"""The tuning constants of `graph`. Its optimisers have their own."""

# -- The budget --
# The shares of the budget for all policies, and for each of them but the graph. The race has the
# rest. More for these gives better policies, and more for the race a less noisy choice.
PROPOSING, OPTIMISING = 0.65, 0.2
MOST_WEIGHTS = 16  # of a linear policy. With more, a random search gets nowhere.
PARTS = 2  # of the growth. Solving between them steers the next, and takes time from it.
WORTH_SOLVING = 0.6  # the share of a remembered ring that a part must renew for that

# -- The sizes --
MOST_WALKERS = 16  # a vector's worth. With more, each would get less deep.
MOST_STEPS_A_PASS = 3000  # past which there are half as many, so that they get many passes
# The columns grow as the root of the outcomes, in steps of 8. More would leave fewer probes, and
# fewer would more often leave out a distinct action. Up to twice as many actions all get one.
FEWEST_COLUMNS, PROBES_PER_SQUARED = 16, 100
CANDIDATES_PER_COLUMN = 8  # more find a rare distinct action sooner, and make a probe dearer
# Of a budget's steps, for finding copies among the root's actions. More see rarer differences.
COPY_SHARE, FEWEST_COPY_SCENARIOS, MOST_COPY_SCENARIOS = 0.02, 4, 2**16
# A state that finds both its slots taken is left out. This many make that rare, and more would take
# longer to clear.
SLOTS_PER_PROBE, FEWEST_SLOTS = 4, 2048
MOST_STEPS = 1024  # of a sequence, and that are solved for
# A timed search has room for about the outcomes of one decision, as measured on competition
# problems of up to `USUAL_STEPS`. More room would take longer to solve than it gains.
OUTCOMES_A_SECOND, USUAL_STEPS = 1.5e6, 64
# A small counted budget needs the probes of a whole episode, and this many still solve quickly.
# States with real numbers seldom recur, and get an eighth of them.
FEW_OUTCOMES, OUTCOMES_AN_ITERATION = 2**16, 4
MOST_TIMED_OUTCOMES = 4_000_000  # 0.5 GB
# Of random play after each outcome, to value it. Longer gives fewer outcomes. Tuned on the paper's
# domains and some competition problems, as were the walkers.
LEAF_STEPS = 4
# A budget of fewer steps needs the outcomes more, and plays one. But past `USUAL_STEPS`, one
# reward would be carried too far.
LEAST_FOR_LEAVES = 2**18

# -- The walkers --
# Each of these trades depth, which finds far goals, against probes near the root, which cut noise.
HOPS = 4  # through known states, between two probes. More go deeper.
WIDE_HOPS = 12  # where a probe is dearer, since it tries candidates
STOP = 0.5  # over a node's probes: the chance to stop there for another. Less goes deeper.
RESTART, EXPLORER_RESTART = 0.5, 0.03  # the chance of a return to the root after a new node

# -- Many actions --
# Of the candidates. With more, it takes longer to find an action that matters in few states. With
# fewer, a new node more often lacks a known one.
MOST_USEFUL = 3 / 4

# -- Solving --
# Of a successor that is no node, against one that is. Random play undervalues it, so at 1 the good
# sequences fade with each step whose outcomes the graph holds only in part. At 0, it would hide
# risks.
OUTSIDE_WEIGHT = 1 / 16

# -- The race --
# After this many states in a row that are not in the graph, a trajectory's states are no longer
# looked up. A lookup costs more than most steps, and few trajectories come back. No node stands
# in for later ones: it may differ in what matters, and would repeat a mistake in every step.
MOST_MISSES = 3
