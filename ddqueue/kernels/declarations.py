"""Reads the prototypes and structs of the C kernels, so that each is declared once, and checks values against them.

    int64_t, int32_t, double, float    an integer in range; a float
    const double *x                    a contiguous array of that type, which must be writable unless it is const
    const double x[rows + 1]           the same, with at least so many entries
    const char *text                   bytes
    const Name *x                      an instance of `kernels.struct(library, "Name")`
    Function *f                        a function made by ctypes, for any type that is no struct

A parameter followed by /* or NULL */ may be None, and so may any pointer in a struct.
"""

import ctypes
import functools
import re
from pathlib import Path
from types import CodeType
from typing import Any, ClassVar

import numpy as np

_NUMBERS: dict[str, Any] = {
    "double": ctypes.c_double,
    "float": ctypes.c_float,
    "bool": ctypes.c_bool,
    **{f"{sign}int{bits}_t": getattr(ctypes, f"c_{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)},
}
_QUALIFIERS = re.compile(r"\b(?:const|restrict|volatile|struct|NULLABLE)\b")
_DECLARATION = re.compile(r"\s*(?P<type>\w+)\b\s*(?P<star>\*?)\s*(?P<name>\w+)\s*(?:\[(?P<length>.+)\])?\s*", re.DOTALL)
_FIRST_DECLARATOR = re.compile(r"(?=\*|\b\w+\s*(?:,|$))")
# These go through whole files. Each begins with plain text, to which a search can skip.
_PROTOTYPE = re.compile(r"\n(?!static|INLINE)(?:[A-Z]+ )?(\w+) (\w+)\(([^{;]*)\)\s*\{")
_STRUCT = re.compile(r"typedef struct \w* ?\{([^{}]*)\} (\w+);")
_COMMENT = re.compile(r"/\*[^*]*\*+(?:[^/*][^*]*\*+)*/")
_INCLUDE = re.compile(r'#include "(.+)"')


class Variable:
    """A parameter of a kernel, or a field of a struct."""

    def __init__(self, library: str, owner: str, declaration: str) -> None:
        parts = _DECLARATION.fullmatch(_QUALIFIERS.sub("", declaration))
        if parts is None:
            raise TypeError(f"{owner}: Python cannot pass '{declaration.strip()}'")
        self.name, self._owner, self._declaration = parts["name"], owner, " ".join(declaration.split())
        self.length = parts["length"] and _compiled(parts["length"])
        self._nullable, self._written = "NULLABLE" in declaration, "const" not in declaration.split()
        self.is_pointer, self._is_text = bool(parts["star"] or self.length), parts["type"] == "char"
        self._dtype = np.dtype(_NUMBERS[parts["type"]]) if parts["type"] in _NUMBERS else None
        self._struct = parts["type"] if parts["type"] in _struct_bodies(library) else None
        if self.is_pointer:
            self.ctype: Any = ctypes.c_void_p
        else:
            self.ctype = struct(library, self._struct) if self._struct else _NUMBERS[parts["type"]]

    def checked(self, value: Any) -> Any:
        """The value as ctypes takes it."""
        if value is None and self._nullable:
            return None
        if self._dtype is None:
            return self._object(value)
        return self._array(value) if self.is_pointer else self._number(value, self._dtype.kind)

    def _array(self, value: Any) -> int:
        if not isinstance(value, np.ndarray) or value.dtype != self._dtype:
            raise self.refusal(f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__)
        flags = value.flags
        if not (flags.c_contiguous and flags.aligned):
            raise self.refusal("an array that is not contiguous and aligned")
        if self._written and not flags.writeable:
            raise self.refusal("a read-only array")
        return int(value.ctypes.data)

    def _number(self, value: Any, kind: str) -> Any:
        if not isinstance(value, float | np.floating if kind == "f" else int | np.integer | np.bool_):
            raise self.refusal(type(value).__name__)
        if kind == "f":
            return float(value)
        if self.ctype(int(value)).value != value:
            raise self.refusal(str(value))
        return int(value)

    def _object(self, value: Any) -> Any:
        if self._struct:
            if isinstance(value, Struct) and type(value).__name__ == self._struct:
                return ctypes.addressof(value) if self.is_pointer else self.ctype.from_buffer(value)
        elif (isinstance(value, bytes) and not self._written) if self._is_text else hasattr(value, "argtypes"):
            return ctypes.cast(value, ctypes.c_void_p).value
        raise self.refusal(type(value).__name__)

    def refusal(self, given: str) -> TypeError:
        return TypeError(f"{self._owner}: '{self._declaration.replace(' NULLABLE', '')}' cannot take {given}")


@functools.cache
def _compiled(length: str) -> CodeType:
    return compile(length.strip().replace("->", "."), length, "eval")


class Struct(ctypes.Structure):
    """A C struct whose fields are checked when set. A pointer keeps its object alive, and reads as that object."""

    _variables: ClassVar[dict[str, Variable]]

    def __init__(self, **fields: Any) -> None:
        for name, value in fields.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        variable = self._variables[name]
        super().__setattr__(f"_{name}", variable.checked(value))
        if variable.is_pointer or isinstance(value, Struct):
            vars(self)[name] = value

    def __getattr__(self, name: str) -> Any:
        return super().__getattribute__(f"_{name}")


@functools.cache
def struct(library: str, name: str) -> type[Struct]:
    """The type that LIBRARY.c, or a header that it includes, defines by `typedef struct { … } NAME;`."""
    variables = []
    for line in filter(str.strip, _struct_bodies(library)[name].split(";")):
        common, declarators = _FIRST_DECLARATOR.split(line.strip(), maxsplit=1)
        for declarator in declarators.split(","):
            variables.append(Variable(library, name, f"{common} {declarator}" + " NULLABLE" * ("*" in declarator)))
    fields = [(f"_{variable.name}", variable.ctype) for variable in variables]
    return type(name, (Struct,), {"_fields_": fields, "_variables": {each.name: each for each in variables}})


def prototype(library: str, function: str) -> tuple[Any, list[Variable]]:
    """The ctypes type of the result, and the parameters."""
    if function not in (exported := _prototypes(library)):
        raise TypeError(f"{library}.c exports no function {function}")
    result, parameters = exported[function]
    declarations = [] if parameters == "void" else parameters.split(",")
    return None if result == "void" else _NUMBERS[result], [Variable(library, function, each) for each in declarations]


@functools.cache
def _prototypes(library: str) -> dict[str, tuple[str, str]]:
    return {name: (result, parameters) for result, name, parameters in _PROTOTYPE.findall(_source(f"{library}.c"))}


@functools.cache
def _struct_bodies(library: str) -> dict[str, str]:
    return {name: body for body, name in _STRUCT.findall(_source(f"{library}.c"))}


@functools.cache
def _source(file: str) -> str:
    """A file without its comments, and with the headers that it includes."""
    text = Path(__file__).with_name(file).read_text(encoding="utf-8").replace("/* or NULL */", "NULLABLE")
    return _INCLUDE.sub(lambda include: _source(include[1]), _COMMENT.sub("", text))
