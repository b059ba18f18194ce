"""Packages that only some problems, tests and benchmarks need."""

import importlib


class _Lazy:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        # doctest and pytest probe a module's globals.
        if attribute.startswith("_") and attribute != "__version__":
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


def lazy(name):
    """A module that is imported on first use, so that only its users need it."""
    return _Lazy(name)
