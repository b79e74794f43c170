"""Digests of everything that numba compiles into a kernel, by which `cache.py` tells whether saved code is current.

numba freezes a kernel's globals when it compiles it: the functions that it calls and the constants that it reads, from
whichever module they come. It also fixes the position of each field of a named tuple that the kernel is given.
A change to any of these changes a digest. A comment, a docstring or the Python code around a kernel does not.
"""

import dis
import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted


def digest_of(*parts: object) -> str:
    """A short hash of some values, each of which must have a complete and repeatable `repr`."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def toolchain_digest() -> str:
    """The digest of what all kernels share: the libraries, the compiler's options, and the vectors' primitives."""
    sources = [Path(__file__).with_name(name).read_bytes() for name in ("compiling.py", "simd.py")]
    return digest_of(numba.__version__, np.__version__, sources)


@cache
def function_digest(function: Callable[..., Any]) -> str:
    """The digest of a function's code, its defaults, and its globals, the functions that it calls included."""
    steps = list(_describe_code(function.__code__, function.__globals__))
    defaults = _describe_value(function.__defaults__)
    enclosed = [_describe_value(cell.cell_contents) for cell in function.__closure__ or ()]
    return digest_of(function.__code__.co_argcount, function.__code__.co_varnames, steps, defaults, enclosed)


def describe_type(numba_type: Any) -> object:
    """An argument's type in full. numba's own name for a named tuple leaves out its module and its fields."""
    members = getattr(numba_type, "types", None)
    if members is None:
        return str(numba_type)
    python_class = getattr(numba_type, "instance_class", tuple)
    return _describe_value(python_class), [describe_type(member) for member in members]


def _describe_code(code: CodeType, namespace: dict[str, Any]) -> Iterator[object]:
    """Each bytecode instruction with its argument, and the value of each global that one loads."""
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from _describe_code(instruction.argval, namespace)
            continue
        yield instruction.opname, instruction.argval
        if instruction.opname == "LOAD_GLOBAL" and instruction.argval in namespace:
            yield _describe_global(namespace[instruction.argval], code.co_names)


def _describe_global(value: Any, attribute_names: tuple[str, ...]) -> object:
    """A global's value. For a module, that is the values of the attributes that the code may take from it."""
    if not isinstance(value, ModuleType):
        return _describe_value(value)
    package = value.__name__.partition(".")[0]
    if package in ("numpy", "numba") or package in sys.stdlib_module_names:
        return value.__name__
    return [_describe_value(getattr(value, name)) for name in attribute_names if hasattr(value, name)]


def _describe_value(value: Any) -> object:
    if is_jitted(value):
        return function_digest(value.py_func), sorted(value.targetoptions.items())
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return _describe_value(type(value)), [_describe_value(member) for member in value]
    if isinstance(value, type):
        return value.__module__, value.__qualname__, getattr(value, "_fields", ())
    # Numbers, and the primitives of `simd.py`, which are known by their names.
    return repr(value)
