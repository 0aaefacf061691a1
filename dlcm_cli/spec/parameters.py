"""The parameters that a spec implies: their names, order and roles."""

from dataclasses import dataclass
from typing import Literal

from dlcm_cli.spec.schema import Distribution, Spec


@dataclass(frozen=True)
class Parameter:
    name: str
    part: Literal["initial", "transition", "choice"]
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
    """In the paper's order: initialisation, transitions from each class, choice in each class."""
    names = list(spec.classes)
    targets = list(enumerate(names[:-1]))
    found = [Parameter(f"initial.{to}.{term}", "initial", term, 0, s) for s, to in targets for term in spec.initial]
    for r, origin in enumerate(names):
        found += [
            Parameter(f"transition.{origin}.{to}.{term}", "transition", term, r, s)
            for s, to in targets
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
    return tuple(found)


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
