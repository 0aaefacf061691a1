"""A guess as the text of a spec, with comments that say what was guessed and what to try next."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from dlcm_cli.analysis.first_spec.guess import Guess, Key
from dlcm_cli.base.errors import listing
from dlcm_cli.panel.shape_advice import in_yaml
from dlcm_cli.spec.data import Data

_WIDTH = 110


def spec_text(guess: Guess, file: str) -> str:
    return "\n".join(_lines(guess, file)) + "\n"


def ordered_keys(guess: Guess) -> list[tuple[str, Key]]:
    return [(name, guess.keys[name]) for name in Data.model_fields if name in guess.keys]


def _lines(guess: Guess, file: str) -> Iterator[str]:
    yield "# A first spec, guessed from the file by `dlcm init --from`. Read it through, and see to any CHECK."
    yield from ("data:", f"  file: {in_yaml(file)}")
    for name, key in ordered_keys(guess):
        comment = f"  # {'CHECK: ' * key.is_doubtful}{key.reason}"
        if key.value is None:
            yield f"  {'# ' * (name != 'choice')}{name}:{comment}"
        elif name in ("tasks", "attributes"):
            yield f"  {name}:{comment}"
            yield from (f"    {in_yaml(own)}: {flow(value)}" for own, value in key.value.items())
        else:
            yield f"  {name}: {flow(key.value)}{comment}"
    if guess.unused:
        yield from _comment(
            f"Not used yet: {listing(guess.unused, 40)}. List any that are known only after choosing, such as a "
            "reward or the minutes that a trip took, under `experienced`.",
            "  ",
        )
        yield "  # experienced: []"
    if guess.variables:
        yield from ("", "variables:", *(f"  {name}: {flow(text)}" for name, text in guess.variables.items()))
    yield from ("", "classes:", "  # One class is a plain multinomial logit. Each term gets a coefficient.")
    yield from ("  weighing:", "    utility:")
    terms = guess.terms or {"constant": "levels(alt)"}
    yield from (f"      {in_yaml(name)}: {_term(text)}" for name, text in terms.items())
    if guess.redundant:
        yield from _comment(
            f"Left out, since they add nothing to the terms above: {listing(guess.redundant)}.", " " * 6
        )
    if guess.unused:
        yield from _comment(
            "For a column x that describes the person or the occasion, add `x: x * levels(alt)`. For one that is "
            "experienced, add `x: expected(x)`.",
            " " * 6,
        )
    needs = "" if guess.keys["person"].value else " It needs data.person."
    yield from _comment(
        "To make the model dynamic, remove the # from the next two lines. People then move between weighing the "
        f"alternatives and repeating their past choices.{needs}",
        "  ",
    )
    yield from ("  # habit:", "  #   utility: {last: last_choice, share: choice_share}", "")
    yield "# Words to show in tables and in the report, in place of the names above."
    yield '# labels: {weighing: "Weighing the alternatives"}'


def _comment(text: str, indent: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")


def _term(expression: str) -> str:
    return expression if re.fullmatch(r"levels\([\w.]+\)|\w+(\.\w+)+", expression) else in_yaml(expression)


def flow(value: Any) -> str:
    """A value in YAML, on one line. A list of one is written as that one."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{in_yaml(name)}: {flow(own)}" for name, own in value.items()) + "}"
    if isinstance(value, list):
        return flow(value[0]) if len(value) == 1 else f"[{', '.join(map(flow, value))}]"
    return in_yaml(str(value))


def in_expression(name: str) -> str:
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) and name not in ("and", "or", "not") else f"`{name}`"


def term_name(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name).strip("_").lower() or "x"
