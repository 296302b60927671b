"""The tuning constants of `mpc`. Its optimisers have their own."""

# -- The sizes --
# In a space, a budget is split into about this many batches. Fewer and larger ones can average over
# more scenarios, and take fewer steps.
BATCHES = 48
SMALLEST = 32
# Of the look-ahead, and in steps. Shorter sequences are fitted better, and see less.
SHORT, SHORTEST = 1 / 5, 20
# In rows, most entries are bytes, and this many fill a vector. Half as many take longer.
LEAST_IN_ROWS = 32

# -- Listed actions --
EDITING = 0.6  # of the budget. More gives a better sequence, and less a less noisy race.

# -- The race in a space --
RACING = 0.1  # of the budget

# -- A box --
# Shares of the budget. More for the first finds far goals sooner, and more for the second polishes.
CEM, BLOCKS = 0.2, 0.25
PATIENCE = 4  # decisions in a row by the long sequence, after which the short one starts from it
