"""Timing the AUPO authors' program (github.com/codebro634/Aupo), which the user supplies."""

import subprocess
from pathlib import Path

import click

# Their name for each domain, and the arguments that select the paper's instance.
_MODELS = {
    "academic-advising": "aa map=resources/AcademicAdvisingCourses/2_Anand.txt dense_rewards=1",
    "bandit": "mab means=10.0;9.0 stds=1.0;10.0 repeats=10",
    "cooperative-recon": "recon map=resources/CooperativeReconSetups/3_IPPC.txt",
    "earth-observation": "eo map=resources/EarthObservationMaps/1_IPPC.txt",
    "game-of-life": "gol map=resources/GameOfLifeMaps/3_Anand.txt",
    "manufacturer": "man map=resources/ManufacturerSetups/3_IPPC.txt",
    "push-your-luck": "pushyl map=resources/DiceProbs/10_IPPC.txt",
    "sailing-wind": "sw size=15",
    "saving": "saving p=4 t=4",
    "skill-teaching": "st map=resources/SkillsTeachingSkills/5_IPPC.txt",
    "sysadmin": "sa map=resources/SysAdminTopologies/4_Anand.txt",
    "tamarisk": "tam map=resources/TamariskMaps/2_IPPC.txt",
    "traffic": "tr map=resources/TrafficModels/1_IPPC.txt",
    "triangle-tireworld": "trt map=resources/TriangleTireworlds/5_IPPC.txt",
    "wildfire": "wf map=resources/WildfireSetups/1_IPPC.txt",
}
DOMAINS = tuple(_MODELS)
# jaxupo's defaults, in their words.
_SETTINGS = (
    "expfacs=2 confidence=0.9 distribution_layers=4 filter_by_std=1 use_rollout_distribution=1 "
    "min_samples=0"
)
_ITERATIONS_TIMED = 40_000  # at least, in whole episodes


class Authors:
    """Their binary, and the checkout whose `resources` folder it reads."""

    def __init__(self, binary: Path, checkout: Path | None) -> None:
        self._binary = binary.resolve()
        places = [checkout] if checkout else self._binary.parents
        self._checkout = next((place for place in places if (place / "resources").is_dir()), None)
        if self._checkout is None:
            raise click.UsageError("Found no `resources` folder. Give --authors-checkout.")

    def seconds_per_decision(self, domain: str, horizon: int, iterations: int) -> float:
        """Over whole episodes. The first is dropped, as it includes loading their tables."""
        episodes = 1 + -(-_ITERATIONS_TIMED // (horizon * iterations))
        output = self.play(domain, episodes, iterations)
        header, _, *lines = (line.split(";") for line in output.splitlines())
        column = header.index("Times Player 0")
        milliseconds = [float(each) for line in lines for each in line[column].split()]
        return sum(milliseconds) / len(milliseconds) / 1000

    def play(self, domain: str, episodes: int, iterations: int) -> str:
        """Their CSV."""
        model, *instance = _MODELS[domain].split()
        command = [str(self._binary), "-s", "42", "-n", str(episodes), "--csv"]
        command += ["-m", model, *(part for each in instance for part in ("--margs", each))]
        settings = [f"iterations={iterations}", *_SETTINGS.split()]
        command += ["-a", "aupo", *(part for each in settings for part in ("--aargs", each))]
        done = subprocess.run(command, cwd=self._checkout, capture_output=True, text=True)
        if done.returncode:
            raise click.ClickException(
                f"The authors' program failed on {domain} ({done.stderr.strip()[-300:]}). It needs "
                "all three tables in resources/Quantiles."
            )
        return done.stdout
