"""Global sensitivity and uncertainty analysis for epidemic and systems models.

>>> import episense
>>> results = episense.run("verma2025", method="prcc", samples=1000)
>>> table = episense.query(results, output="cumulative_prevalence", top=3)
>>> figure = episense.plot(results, "tornado")

The names in `__all__` are the public API. Each is imported on first use, which keeps the command quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .cluster.entry import analyze, run
    from .cluster.papers.reproduce import reproduce
    from .models.errors import InputError, ResultWarning, RunError
    from .results.catalogue import compare, list_stores
    from .results.export import export
    from .results.figures.plot import plot
    from .results.fitting import fit
    from .results.query import query
    from .results.reading import open_store
    from .results.report import report
    from .sensitivity.simulation import simulate

__all__ = [
    "InputError",
    "ResultWarning",
    "RunError",
    "analyze",
    "compare",
    "export",
    "fit",
    "list_stores",
    "open_store",
    "plot",
    "query",
    "report",
    "reproduce",
    "run",
    "simulate",
]

_HOMES = {
    "cluster.entry": ("analyze", "run"),
    "cluster.papers.reproduce": ("reproduce",),
    "models.errors": ("InputError", "ResultWarning", "RunError"),
    "results.catalogue": ("compare", "list_stores"),
    "results.export": ("export",),
    "results.figures.plot": ("plot",),
    "results.fitting": ("fit",),
    "results.query": ("query",),
    "results.reading": ("open_store",),
    "results.report": ("report",),
    "sensitivity.simulation": ("simulate",),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("episense")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"episense.{module}"), name)
    raise AttributeError(f"module 'episense' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
