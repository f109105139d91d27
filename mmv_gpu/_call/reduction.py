"""What a problem that was made from sums has to remember of the data behind them."""

from typing import NamedTuple

from mmv_gpu._call.inputs import Members
from mmv_gpu._core.problem import Outcome, Problem
from mmv_gpu._linalg.arrays import HostArray, upload


class Reduction(NamedTuple):
    """The first three are the fields of `Problem` that a tall Φ's reduction sets."""

    size: HostArray  # (B,)
    outside: HostArray  # (B,)
    measurements: int
    has_energy: bool  # if not, `size` is only that of Y's part in the range of Φ

    def applied(self, problem: Problem, members: Members) -> Problem:
        """To the `problem` that holds these `members` of the batch."""
        return problem._replace(
            size=upload(problem.backend, self.size[members], problem.size),
            outside=upload(problem.backend, self.outside[members], problem.size),
            measurements=self.measurements,
        )

    def reported(self, outcome: Outcome) -> Outcome:
        if self.has_energy:
            return outcome
        return outcome._replace(residual=outcome.residual * float("nan"))
