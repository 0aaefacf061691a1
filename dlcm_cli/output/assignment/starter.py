"""The spec that is written beside trips.csv: the paper's model if the trips can bear it, and a plain logit if not."""

import hashlib
import re

from dlcm_cli.transit.results.frequent_riders import FrequentRiders

_LEARNERS = 200
_IN_BAND = 0.02  # the least share of trips that gives a crowding band a term

_DATA = """\
title: {title}

data:
  file: trips.csv
  where: n_routes > 1
  person: card
  order: entered
  choice: route
  alternatives: [{alternatives}]
  available: {{{available}}}
  experienced: [hours, density, standing, route_probability]
  missing: drop_rows  # journeys without a card
  # Wrongly assigned routes bias the estimates. To see by how much, use these in place of the line above:
  # missing_where: route_probability < 0.8
  # missing: keep_rows
"""
_STATIC = """
# Too few cards travel one pair often, and by all its routes, for a model of learning and habit.
# With more days, dlcm assign writes the paper's model here.
classes:
  all:
    utility:
      slower: 1 - alt("1")
"""
_DYNAMIC = """
variables:
  crowding1: 1 <= density < 2
  crowding2: density >= 2
  standing1: 0.4 <= standing <= 0.7
  standing2: standing > 0.7

memory: {{length: 2, decay: 1}}  # give lists to search

sample:
  min_occasions: 5
  market: od
  direction: direction
  min_modelled: 2

classes:
  compensatory:
    utility:
      time: expected(hours)
{terms}      fastest: alt("1")
  habit:
    utility: {{lag: last_choice, share: choice_share}}

initial: {{constant: 1, top: top_share}}
transition: {{constant: 1{surprise}}}
"""


def starter_spec(frequent: FrequentRiders) -> str | None:
    """None if no route was ever preferred to another."""
    if len(frequent.ranks) < 2 or 1 not in frequent.ranks:
        return None
    ranks = range(1, frequent.most_routes + 1)
    n_learners, density, standing = frequent.learners()
    body = _DATA.format(
        title="Route choice and crowding" if n_learners >= _LEARNERS else "Route choice",
        alternatives=", ".join(map(str, ranks)),
        available=", ".join(f"{rank}: n_routes >= {rank}" for rank in ranks[1:]),
    )
    if n_learners < _LEARNERS:
        return _signed(body + _STATIC)
    shares = {
        (c, s): (crowded & stood).mean()
        for c, crowded in ((1, (density >= 1) & (density < 2)), (2, density >= 2))
        for s, stood in ((1, (standing >= 0.4) & (standing <= 0.7)), (2, standing > 0.7))
    }
    bands = [band for band, share in shares.items() if share >= _IN_BAND]
    if sum(shares[band] for band in bands) > 1 - _IN_BAND:
        bands = bands[1:]  # with no uncrowded trips, the least crowded are the base
    body += _DYNAMIC.format(
        terms="".join(f"      time_c{c}_s{s}: expected(hours * crowding{c} * standing{s})\n" for c, s in bands),
        surprise=", standing: surprise(standing)" * bool(standing.std() > 0.05),
    )
    if bands:
        body += "\nderived:\n" + "".join(
            f"  multiplier_c{c}_s{s}: 1 + compensatory.time_c{c}_s{s} / compensatory.time\n" for c, s in bands
        )
    return _signed(body)


def is_untouched(content: bytes) -> bool:
    """Whether this is a starter spec just as it was written."""
    text = content.decode(errors="replace")
    return text == _signed(re.sub(r"\A.*\n", "", text))


def _signed(body: str) -> str:
    mark = hashlib.sha256(body.encode()).hexdigest()[:8]
    return f"# A start from dlcm assign ({mark}). Once you edit it, it is never overwritten.\n{body}"
