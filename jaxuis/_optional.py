"""Import a library that only some functions need."""

import importlib
from typing import Any


def require(module: str) -> Any:
    """The module, or an error that says what to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        message = f"This needs {package}: pip install {package}"
        raise ModuleNotFoundError(message, name=package) from error
