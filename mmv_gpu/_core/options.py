"""The options that hold for a whole call and mean the same to every method.

A new option is a field of `Options`, with its check, and a keyword of `solve`. A method that
honours it names it among its `features`, and reads it from `problem.options`.
"""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from mmv_gpu._core.settings import read_include, read_ridge, switch, whole_number

# A check takes the option's name, the caller's value and the options read so far. Beside those it
# finds "n", the number of columns of Φ. It returns a value that can be hashed.
_Earlier = Mapping[str, Any]


def _switch(name: str, value: Any, earlier: _Earlier) -> bool:
    return switch(name, value)


def _group_size(name: str, value: Any, earlier: _Earlier) -> int:
    size = 1 if value is None else whole_number(name, value, 1)
    if earlier["n"] % size:
        raise ValueError(f"group_size {size} does not divide the {earlier['n']} columns of phi")
    return size


def _ridge(name: str, value: Any, earlier: _Earlier) -> float | tuple[float, ...]:
    return read_ridge(value, earlier["n"])


def _include(name: str, value: Any, earlier: _Earlier) -> tuple[int, ...]:
    if value is None:
        return ()
    return read_include(value, earlier["n"] // earlier["group_size"])


def _bytes(name: str, value: Any, earlier: _Earlier) -> int | None:
    return None if value is None else whole_number(name, value, 1)


class Options(NamedTuple):
    """Checked, and hashable. `solve` documents those that the caller passes by name."""

    nonnegative: Annotated[bool, _switch] = False
    sum_to_one: Annotated[bool, _switch] = False
    group_size: Annotated[int, _group_size] = 1
    ridge: Annotated[float | tuple[float, ...], _ridge] = 0.0
    """One for all rows, or one for each. `Problem.ridge` has it on the device."""
    include: Annotated[tuple[int, ...], _include] = ()
    """The groups that every answer holds."""
    probability: Annotated[bool, _switch] = False
    """Whether the outcome also says how sure each row is."""
    shrink: Annotated[bool, _switch] = False
    """Whether the values are the posterior mean on the rows found, and not their least squares."""
    progress: Annotated[bool, _switch] = False
    history: Annotated[bool, _switch] = False
    memory_limit: Annotated[int | None, _bytes] = None
    dominant: bool = False
    """Whether an unknown count is that of the rows which stand out from the model's own error."""
    path: bool = False
    """Whether the answer is a batch, with the one problem's best fit for every count."""

    @property
    def features(self) -> set[str]:
        """The names of the options in use that a method has to honour."""
        used = {name for name, value in self._asdict().items() if value != _DEFAULTS[name]}
        return used - _FOR_EVERY_METHOD


_FOR_EVERY_METHOD = {"progress", "history", "memory_limit"}
_DEFAULTS = Options._field_defaults
_CHECKS = {
    name: annotation.__metadata__[0]
    for name, annotation in Options.__annotations__.items()
    if hasattr(annotation, "__metadata__")
}


def take_options(keywords: dict[str, Any], n: int, *, dominant: bool, path: bool) -> Options:
    """The options among a call's `keywords`, which keeps the others. Φ has `n` columns."""
    values = {**_DEFAULTS, "n": n, "dominant": dominant, "path": path}
    for name, check in _CHECKS.items():
        if name in keywords:
            if keywords[name] is not _DEFAULTS[name]:
                values[name] = check(name, keywords[name], values)
            del keywords[name]
    del values["n"]
    return Options(**values)
