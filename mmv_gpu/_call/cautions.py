"""What a call warns of, once for all its problems."""

from functools import partial

import numpy as np

from mmv_gpu._call.plan import CallPlan
from mmv_gpu._call.weak_directions import inflated_groups
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._core.settings import BEYOND_M
from mmv_gpu._result import ConvergenceWarning


class Cautions:
    """Any thread may add to them."""

    def __init__(self, plan: CallPlan) -> None:
        self._plan = plan
        self._ranks_reached: list[int] = []
        self._inflated: list[int] = []

    def examine(self, problem: Problem, outcome: Outcome) -> None:
        options = problem.options
        if options.path or options.ridge:
            return
        rank = problem.plan.kept("rank reached", partial(_rank_reached, problem))
        if rank and not (options.nonnegative and _signs_decide(problem, outcome)):
            self._ranks_reached.append(rank)
        if options.group_size > 1:
            group = int(inflated_groups(problem, outcome).max())
            if group >= 0:
                self._inflated.append(group)

    def messages(self, unfinished: int, batch: int) -> list[tuple[str, type[Warning]]]:
        """For a result of `batch` problems, of which so many are `unfinished`."""
        found: list[tuple[str, type[Warning]]] = []
        if self._ranks_reached:
            message = (
                f"sparsity reaches the rank of phi ({max(self._ranks_reached)}): any such set of "
                "columns fits y equally well, so the support means little. Lower it, or pass None. "
                f"{BEYOND_M}."
            )
            found.append((message, UserWarning))
        if self._inflated:
            # It names no problem, so that the pieces of a cluster's batch agree on the words.
            group = "a chosen group" if self._plan.shapes.is_batch else f"group {self._inflated[0]}"
            message = (
                f"the columns of {group} are nearly dependent, and its coefficients are large "
                "along a direction that phi barely sees, where noise decides them. Pass a ridge, "
                "such as ridge=0.01, or leave that direction out of phi."
            )
            found.append((message, UserWarning))
        if unfinished:
            other = "" if self._plan.is_default else ", or use method='auto'"
            message = (
                f"{unfinished} of {batch} problems reached max_iter and hold the "
                f"best solution so far. Raise max_iter or tol{other}."
            )
            found.append((message, ConvergenceWarning))
        return found


def _rank_reached(problem: Problem) -> int:
    """The largest rank of Φ that a problem's `sparsity` reaches, or 0."""
    if problem.sparsity is None:
        return 0
    unit = problem.unit
    rows = problem.sparsity * problem.options.group_size
    if unit.surely_has_rank_above(int(rows.max())):
        return 0
    equations = unit.rank + 1 if problem.options.sum_to_one else unit.rank
    # With independent columns, choosing them all is plain least squares.
    is_reached = (rows >= equations) & (equations < unit.shape[1])
    return int(np.where(is_reached, unit.rank, 0).max())


def _signs_decide(problem: Problem, outcome: Outcome) -> bool:
    """Whether no fit is exact on as many rows as the rank, as any would be without the signs."""
    backend = problem.backend
    counts = backend.to_host(backend.xp.count_nonzero(outcome.rows >= 0, axis=1))
    is_exact = backend.to_host(outcome.residual) <= problem.precision
    return not (is_exact & (counts >= problem.unit.rank)).any()
