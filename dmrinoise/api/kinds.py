"""Holding the public functions' plain arguments to their annotations: numbers, names and flags.

Arrays, images and sequences are checked where they are read, and ranges where they are used.
"""

from __future__ import annotations

import inspect
import math
import reprlib
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from dmrinoise.errors import InputError

Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")
# Any other text is true to Python, also "False", so it is refused.
_TEXT_FLAGS = {"": False} | dict.fromkeys(("true", "yes", "y", "on", "1"), True)
_NEEDED_WITH_A_TABLE = ("b0_threshold",)  # here None could mean "no b0s", so it is not the default


def _number(value: Any) -> Any:
    value = value.item() if isinstance(value, np.ndarray) else value
    if isinstance(value, str | bytes | complex | np.complexfloating):
        raise TypeError
    return value if isinstance(value, int | float | np.number) else float(value)


def _whole_number(value: Any) -> Any:
    if (number := _number(value)) == math.inf:  # no limit, where the range allows that
        return number
    if number != int(number):
        raise ValueError
    return int(number)


def _name(value: Any) -> str:
    if not isinstance(name := value.item() if isinstance(value, np.ndarray) else value, str):
        raise TypeError
    return name


def _flag(value: Any) -> bool:
    return _TEXT_FLAGS[value.lower()] if isinstance(value, str) else bool(_number(value))


# By annotation: what turns a value into that type or raises, and the words for the type.
_KINDS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "float": (_number, "a number"),
    "int": (_whole_number, "a whole number"),
    "str": (_name, "a name, as a str"),
    "bool": (_flag, "True or False"),
}


def _checked(parameter: inspect.Parameter, value: Any) -> Any:
    if not (kind := _KINDS.get(parameter.annotation.removesuffix(" | None"))):
        return value
    if value is None:
        return None if parameter.name in _NEEDED_WITH_A_TABLE else parameter.default
    convert, wanted = kind
    wanted += ", or None" * (parameter.default is None)
    try:
        return convert(value)
    except (TypeError, ValueError, KeyError, OverflowError):
        raise InputError(
            f"{parameter.name} is {reprlib.repr(value)}, of type {type(value).__name__}. "
            f"Give {wanted}."
        ) from None


def checking_types(function: Callable[Parameters, Returned]) -> Callable[Parameters, Returned]:
    """Refuse a keyword of the wrong type. 2.0 serves as a whole number, and None as the default."""
    parameters = inspect.signature(function).parameters

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Returned:
        for name in [name for name in keywords if name in parameters]:
            keywords[name] = _checked(parameters[name], keywords[name])
        return function(*arguments, **keywords)

    return checked
