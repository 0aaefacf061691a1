"""The parameters that a spec implies: their names, order and roles."""

import math
from dataclasses import dataclass
from typing import Literal

from dlcm_cli.base import limits
from dlcm_cli.spec.schema import Distribution, Spec


@dataclass(frozen=True)
class Parameter:
    name: str
    part: Literal["initial", "transition", "choice", "memory"]
    term: str
    owner: int  # the class whose choice this is, or that is being left; 0 for initial
    target: int = 0  # the class being entered
    distribution: Distribution | None = None
    factor: str | None = None  # for a spread: the term whose standard normal it multiplies

    @property
    def is_spread(self) -> bool:
        return self.factor is not None

    @property
    def is_non_negative(self) -> bool:
        """A standard deviation, or the diagonal of a Cholesky factor."""
        return self.factor == self.term

    @property
    def is_logarithmic(self) -> bool:
        """Describes the logarithm of a coefficient, so that it has no units."""
        return self.distribution in ("lognormal", "negative_lognormal")

    @property
    def is_log_mean(self) -> bool:
        return self.is_logarithmic and not self.is_spread

    @property
    def sign(self) -> int:
        return -1 if self.distribution == "negative_lognormal" else 1


def list_parameters(spec: Spec) -> tuple[Parameter, ...]:
    """In the paper's order: initialisation, transitions from each class, choice in each class. Memory is last."""
    names = list(spec.classes)
    found = [
        Parameter(f"initial.{to}.{term}", "initial", term, 0, names.index(to))
        for to in spec.open_to(None)[:-1]
        for term in spec.initial
    ]
    for r, origin in enumerate(names):
        found += [
            Parameter(f"transition.{origin}.{to}.{term}", "transition", term, r, names.index(to))
            for to in spec.open_to(origin)[:-1]
            for term in spec.moves_from(origin)[0]
        ]
    for k, (name, latent) in enumerate(spec.classes.items()):
        laws = {term: entry.distribution for term, entry in latent.utility.items()}
        found += [Parameter(f"{name}.{term}", "choice", term, k, 0, law) for term, law in laws.items()]
        random = [term for term, law in laws.items() if law]
        for i, term in enumerate(random):
            for factor in random[: i + 1] if latent.correlated else [term]:
                suffix = f"chol.{factor}" if latent.correlated else "sd"
                found.append(Parameter(f"{name}.{term}.{suffix}", "choice", term, k, 0, laws[term], factor))
    if spec.memory.estimated:
        found.append(Parameter(f"memory.{spec.memory.parameter}", "memory", spec.memory.parameter, 0))
    return tuple(found)


def equal_groups(spec: Spec) -> list[list[str]]:
    """The names that stand for one parameter. Lists that share a name are joined."""
    groups: list[list[str]] = []
    for names in spec.equal or ():
        joined = [name for group in groups if set(group) & set(names) for name in group]
        groups = [group for group in groups if not set(group) & set(names)] + [list(dict.fromkeys([*joined, *names]))]
    return groups


def parameter_ranges(spec: Spec) -> dict[str, tuple[float, float]]:
    """The least and the most that each parameter can be: by its nature, its bounds, and those of its equals."""
    ranges = {}
    for p in list_parameters(spec):
        low, high = (spec.bounds or {}).get(p.name, (None, None))
        least = 0.0 if p.is_non_negative or p.part == "memory" else -math.inf
        most = {"decay": float(limits.DECAY), "rate": 1.0}[p.term] if p.part == "memory" else math.inf
        ranges[p.name] = (least if low is None else max(low, least)), (most if high is None else min(high, most))
    for group in equal_groups(spec):
        ranges |= dict.fromkeys(group, (max(ranges[n][0] for n in group), min(ranges[n][1] for n in group)))
    return ranges


def implied_formulas(spec: Spec) -> dict[str, str]:
    """What the random coefficients' parameters imply, as expressions in those parameters."""
    formulas: dict[str, str] = {}
    parameters = list_parameters(spec)
    for k, (name, latent) in enumerate(spec.classes.items()):
        means = [p for p in parameters if p.distribution and p.owner == k and not p.is_spread]
        rows = {
            mean.term: {
                p.factor: f"`{p.name}`" for p in parameters if p.is_spread and p.owner == k and p.term == mean.term
            }
            for mean in means
        }
        for i, mean in enumerate(means):
            own, variance = rows[mean.term], f"`{mean.name}.variance`"
            formulas[f"{mean.name}.variance"] = " + ".join(f"{cell} ** 2" for cell in own.values())
            if latent.correlated:
                formulas[f"{mean.name}.sd"] = f"sqrt({variance})"
                for other in means[:i]:
                    pair = f"{mean.name}.covariance.{other.term}"
                    formulas[pair] = " + ".join(f"{own[z]} * {cell}" for z, cell in rows[other.term].items())
                    formulas[f"{mean.name}.correlation.{other.term}"] = (
                        f"`{pair}` / (`{mean.name}.sd` * `{name}.{other.term}.sd`)"
                    )
            if mean.is_logarithmic:
                size = f"exp(`{mean.name}` + {variance} / 2)"
                formulas[f"{mean.name}.coefficient_median"] = f"{mean.sign} * exp(`{mean.name}`)"
                formulas[f"{mean.name}.coefficient_mean"] = f"{mean.sign} * {size}"
                formulas[f"{mean.name}.coefficient_sd"] = f"{size} * sqrt(exp({variance}) - 1)"
    return formulas
