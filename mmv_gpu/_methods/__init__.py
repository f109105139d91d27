"""The methods that `solve` can run: one module each, with a `METHOD` that describes it."""

import importlib
import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache, cached_property

from mmv_gpu._core.problem import Outcome

_MODULES = {
    "auto": "mmv_gpu._methods.auto",
    **{
        name: f"{__name__}.{name}"
        for name in ("admm", "somp", "sniht", "mfocuss", "spg", "admm_l21", "msbl", "raormp")
    },
}
METHOD_NAMES = tuple(_MODULES)

_FEATURE_WORDS = {
    "operator": "a sparse matrix or LinearOperator as phi",
    "jsm2": "one matrix per column of y",
    "dominant": "sparsity='dominant'",
    "path": "a path",
}


def usual_workspace(m: int, n: int, rows: int, columns: int) -> int:
    """Entries that one problem needs: a few iterates, and a fit on `rows` columns of Φ."""
    return 8 * n * columns + 4 * rows * (m + rows)


@dataclass(frozen=True)
class Method:
    name: str
    solve: Callable[..., Outcome]
    """Takes a `Problem` and a `Monitor`; its keyword-only parameters are the method's settings."""
    features: Collection[str] = ()
    """The optional arguments and forms of Φ that it honours; "auto" lists them all."""
    needs_sparsity: bool = False
    workspace: Callable[[int, int, int, int], int] = usual_workspace
    cpu_piece_bytes: int = 96 * 2**20
    """On a CPU, a larger workspace falls out of cache and faults in pages at every step."""

    @cached_property
    def settings(self) -> list[str]:
        parameters = inspect.signature(self.solve).parameters.values()
        return [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]

    def check_call(self, features: set[str], settings: Collection[str], sparsity: object) -> None:
        """Refuse what this method would otherwise have to ignore."""
        for name in settings:
            if name not in self.settings:
                own = ", ".join(self.settings) or "none"
                raise TypeError(f"method {self.name!r} takes no {name!r}; its settings: {own}")
        for feature in sorted(features - set(self.features)):
            words = _FEATURE_WORDS.get(feature, feature)
            raise ValueError(f"method {self.name!r} does not take {words}; method='auto' does")
        if self.needs_sparsity and sparsity is None:
            raise ValueError(
                f"method {self.name!r} needs sparsity; pass it, or let method='auto' find it"
            )


def find_method(name: object) -> Method:
    if not isinstance(name, str) or name not in _MODULES:
        raise ValueError(f"unknown method {name!r}; choose from {', '.join(METHOD_NAMES)}")
    return _load(name)


@cache
def _load(name: str) -> Method:
    method: Method = importlib.import_module(_MODULES[name]).METHOD
    return method
