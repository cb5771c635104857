"""Finds the functions that a user's own experiment file names: policies and sensors."""

import importlib
from collections.abc import Callable
from typing import Any

from testbed.errors import InputError


def load_function(name: str, key: str) -> Callable[..., Any]:
    """Import `package.module:function`. Never call this with text from a stored run."""
    module_name, _, function_name = name.partition(":")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:  # the user's module may raise anything
        raise InputError(
            f"{key}: cannot import {module_name} ({type(error).__name__}: {error}). It must be "
            "installed, or lie beside the experiment file or in the working directory"
        ) from None
    function = getattr(module, function_name, None)
    if not callable(function):
        raise InputError(f"{key}: {module_name} has no function named {function_name}")
    return function
