"""The libraries of the extra `site`, which are imported when a file needs them."""

from importlib import import_module
from typing import Any

from sfem_fenicsx.runtime import errors


def library(module: str, purpose: str) -> Any:
    """Import a module, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise errors.ImportError(
            f"Reading {purpose} needs {module.split('.')[0]} ({error}). Install the extra `site`: "
            'pip install "sfem-fenicsx[site]".'
        ) from None
