"""Where riders can walk between stations, and where they cannot change at all."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Transfers:
    """Joined stations stay distinct: each has its own gates and clock, and the walk between them its own times."""

    walks: frozenset[tuple[int, int]] = frozenset()  # from one station to another, inside the gates
    no_change: frozenset[int] = frozenset()  # stations at which a feed forbids changing trains
