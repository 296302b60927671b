"""Fit the series of `jaxupo/problem/quantiles.py` to SciPy's functions, and print them."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jaxupo.problem.quantiles import FIRST_COUNTS, MOST_COUNTS, SMALL_MEAN

_Z = np.linspace(-6.4, 6.4, 129)  # as far as 32 random bits reach
_ORDER = 5  # of the correction, in powers of 1 / sqrt(count)

Powers = Sequence[tuple[int, ...]]


def _weight(z: np.ndarray) -> np.ndarray:
    """An error in z may be 400 times as large where the tail is 1e-9."""
    return np.exp(-(z**2) / 6)


def _fit(columns: list[np.ndarray], target: np.ndarray, weight: np.ndarray) -> list[float]:
    """Least squares, reweighted toward the least largest error."""
    table, share = np.stack(columns, axis=1) * weight[:, None], np.ones(len(target))
    scale = np.abs(table).max(axis=0)
    for _ in range(8):
        root = np.sqrt(share)
        found = np.linalg.lstsq(table / scale * root[:, None], target * weight * root)[0] / scale
        errors = np.abs(table @ found - target * weight)
        share *= errors / errors.max() + 0.01
    return [float(f"{each:.9g}") for each in found]


def _fit_ratio(
    above: list[np.ndarray], below: list[np.ndarray], target: np.ndarray, weight: np.ndarray
) -> tuple[list[float], list[float]]:
    """A sum of the columns `above`, over 1 plus a sum of those `below`."""
    divisor = np.ones(len(target))
    for _ in range(4):
        found = _fit([*above, *(-target * each for each in below)], target, weight / abs(divisor))
        divisor = 1 + np.dot(found[len(above) :], below)
    return found[: len(above)], found[len(above) :]


def _show(name: str, powers: Powers, values: list[float]) -> None:
    """As tuples that are nested by the power of each variable. A missing term is 0."""

    def nested(terms: dict[tuple[int, ...], float]) -> object:
        if not terms or () in terms:
            return terms.get((), 0)
        rows = range(max(key[0] for key in terms) + 1)
        return tuple(nested({k[1:]: x for k, x in terms.items() if k[0] == row}) for row in rows)

    print(f"{name} = {nested(dict(zip(powers, values, strict=True)))}")


def normal() -> None:
    z = np.linspace(0, _Z[-1], 2000)
    root = np.sqrt(-2 * special.log_ndtr(-z))
    columns = [root**power for power in range(5)]
    above, below = _fit_ratio(columns[:4], columns[1:], root - z, np.ones(len(z)))
    print(f"_NORMAL_ABOVE = {tuple(above)}\n_NORMAL_BELOW = {(1, *below)}")


def gamma() -> None:
    z, shape = (x.ravel() for x in np.meshgrid(_Z, np.linspace(0.02, 1, 30) ** -2))
    tail, t = special.ndtr(-abs(z)), z / np.sqrt(shape)
    x = np.where(z < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    lengths = ((9, 7, 5, 3, 1), (7, 5, 3, 1))  # of the series in t, for each power of 1 / shape
    above, below = ([(n, m) for m, most in enumerate(x) for n in range(most)] for x in lengths)
    above, below = above[2:], below[1:]
    top, bottom = ([t**n / shape**m for n, m in powers] for powers in (above, below))
    found = _fit_ratio(top, bottom, np.log(x / shape) - t, _weight(z) * np.sqrt(shape))
    _show("_GAMMA_ABOVE", above, found[0])
    _show("_GAMMA_BELOW", [(0, 0), *below], [1, *found[1]])


def _binomial_cases() -> np.ndarray:
    """float[4, N]: trials, chance, a count, and the z whose CDF is the chance of a lower count."""
    cases = []
    for chance in (1e-7, 0.01, 0.03, 0.06, *np.linspace(0.1, 0.5, 9)):
        least = max(SMALL_MEAN / chance, MOST_COUNTS + 1)
        for trials in np.round(least * np.geomspace(1, 300, 22)):
            spread = np.sqrt(trials * chance * (1 - chance))
            counts = np.unique(np.round(trials * chance + spread * _Z[::2]))
            cases += [(trials, chance, each) for each in counts if FIRST_COUNTS <= each <= trials]
    trials, chance, count = np.array(cases).T
    lower, upper = (
        f(count, trials + 1 - count, chance) for f in (special.betaincc, special.betainc)
    )
    z = np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper))
    return np.array([trials, chance, count, z])[:, abs(z) < _Z[-1]]


def counts() -> None:
    trials, chance, count, z = _binomial_cases()
    rest, excess = trials + 1 - count, count - (trials + 1) * chance
    deviance = -count * np.log1p(-excess / count) - rest * np.log1p(excess / rest)
    root, variance = np.sign(excess) * np.sqrt(2 * abs(deviance)), 1 / count + 1 / rest
    skew = (1 / count - 1 / rest) / np.sqrt(variance)
    powers: Powers = [
        (n, i, j)
        for n, i, j in np.ndindex(_ORDER, _ORDER + 1, _ORDER)
        if n < i + 2 * j <= _ORDER and (n + i) % 2
    ]
    columns = [root**n * skew**i * variance**j for n, i, j in powers]
    _show("_CORRECTION", powers, _fit(columns, z - root, _weight(z)))

    spread, skew = np.sqrt(trials * chance * (1 - chance)), 1 - 2 * chance
    left = count - (trials * chance + spread * z + 0.5 + skew * (z * z - 1) / 6)
    powers = [(1, 0), (1, 2), (2, 1)]
    columns = [z * z * (z / spread) ** n * skew**m for n, m in powers]
    _show("_GUESS", [(0, 1), *powers], [0.166666667, *_fit(columns, left, np.ones(len(z)))])


if __name__ == "__main__":
    normal()
    gamma()
    counts()
