"""Choose one variable of a file that can hold several."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mmv_gpu._cli.files.errors import FileError
from mmv_gpu._cli.files.memory import require_memory


@dataclass(frozen=True)
class Variable:
    """What a header says about an array; `nbytes` is the memory that reading it takes."""

    name: str
    shape: tuple[int, ...]
    kind: str
    numeric: bool
    nbytes: int = 0

    def __str__(self) -> str:
        shape = "x".join(map(str, self.shape)) or "scalar"
        return f"{self.name} ({shape if self.numeric else self.kind})"


def choose_variable(
    variables: Sequence[Variable], name: str | None, noun: str = "variable"
) -> tuple[Variable, tuple[str, ...]]:
    """Return the named variable or else the only matrix, and notes; it fits in memory."""
    chosen = _only_matrix(variables) if name is None else _named(variables, name, noun)
    require_memory(chosen.nbytes, str(chosen))
    others = [variable for variable in variables if variable is not chosen]
    if name is None and others:
        return chosen, (f"read {chosen} and skipped {_listing(others)}",)
    return chosen, ()


def _named(variables: Sequence[Variable], name: str, noun: str) -> Variable:
    for variable in variables:
        if variable.name == name:
            if not variable.numeric:
                raise FileError(f"{variable} is not a numeric array")
            return variable
    raise FileError(f"has no {noun} {name!r}; it holds {_listing(variables)}")


def _only_matrix(variables: Sequence[Variable]) -> Variable:
    numeric = [variable for variable in variables if variable.numeric]
    candidates = [variable for variable in numeric if math.prod(variable.shape) > 1] or numeric
    if not candidates:
        raise FileError(f"has no numeric array; it holds {_listing(variables)}")
    if len(candidates) > 1:
        raise FileError(
            f"holds several arrays: {_listing(variables)}; "
            f"pick one by adding its name to the file's, as in :{candidates[0].name}"
        )
    return candidates[0]


def _listing(variables: Sequence[Variable]) -> str:
    return ", ".join(map(str, variables)) or "nothing"
