"""Importing another library on first use."""

import importlib
from types import ModuleType


def required(name: str, adapter: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"{adapter} needs the package {name}, which could not be imported") from error
