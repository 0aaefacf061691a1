"""Dynamic latent class choice models. docs/python.md describes the names exported here."""

from typing import TYPE_CHECKING, Any

from dlcm_cli.base.errors import InputError
from dlcm_cli.base.version import __version__

if TYPE_CHECKING:
    from dlcm_cli.api import Results, Spec, estimate, load_results, load_spec, simulate

__all__ = ["InputError", "Results", "Spec", "__version__", "estimate", "load_results", "load_spec", "simulate"]


def __getattr__(name: str) -> Any:
    """The numerical libraries load on first use, so that `dlcm --help` need not wait for them."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from dlcm_cli import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return list(__all__)
