"""The planning competitions' problems, by their names in rddlrepository. It imports no JAX."""

_OF_2011 = "CooperativeRecon GameOfLife Navigation SysAdmin"
_OF_2014 = """AcademicAdvising CrossingTraffic Elevators SkillTeaching Tamarisk Traffic
TriangleTireworld Wildfire"""
_OF_2018 = """AcademicAdvising ChromaticDice CooperativeRecon EarthObservation Manufacturer
PushYourLuck RedFinnedBlueEye WildlifePreserve"""

NAMES_2018 = _OF_2018.split()  # each without its "_ippc2018"
COMPETITION = sorted(
    [
        *(f"{name}_MDP_ippc2011" for name in _OF_2011.split()),
        *(f"{name}_MDP_ippc2014" for name in _OF_2014.split()),
    ]
)
