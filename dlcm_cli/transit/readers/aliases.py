"""Reads the other names that the network file gives to stations."""

from dlcm_cli.base.errors import InputError
from dlcm_cli.base.text import tidy
from dlcm_cli.tables.parts import open_in_parts
from dlcm_cli.tables.table import Hints
from dlcm_cli.transit.readers.columns import labels_of
from dlcm_cli.transit.settings import Settings


def read_aliases(settings: Settings) -> dict[str, str]:
    """The key `stations`: a mapping, or a file whose first two columns are the other name and the name."""
    if not isinstance(settings.stations, str):
        return {tidy(other): tidy(name) for other, name in settings.stations.items()}
    aliases: dict[str, str] = {}
    for table in open_in_parts(settings.resolve(settings.stations), Hints(section="stations")):
        if len(table.names) < 2:
            raise InputError(f"{table.name} has one column. Give two: a station's other name, and then its name.")
        columns = table.read((), (0, 1))
        aliases.setdefault(table.names[0], table.names[1])  # in case the file has no header
        for row, (other, name) in enumerate(zip(*(labels_of(columns[at], tidy) for at in (0, 1)), strict=True)):
            if other and name and aliases.setdefault(other, name) != name:
                raise columns[0].error(row, f"'{other}' is given for two stations. Remove one of its rows.")
    return aliases
