"""The exchange on one tableau. `stepwise` is the definition that a compiled form is held to."""

from collections.abc import Callable

import numpy as np

from mmv_gpu._core.columns import Columns
from mmv_gpu._core.forward import forward_selection
from mmv_gpu._core.moves import Moves
from mmv_gpu._core.rules import Rules, Start, packed
from mmv_gpu._core.tableau import Tableau
from mmv_gpu._linalg.arrays import cast, padded, upload
from mmv_gpu._linalg.operations import operation
from mmv_gpu.backend import Array, Backend


@operation
def stepwise(
    backend: Backend, columns: Columns, start: Start, rules: Rules, pulse: Callable[[], None]
) -> tuple[Array, ...]:
    """A `Selection`: each start's rows, changed until no single move helps. `pulse` may raise."""
    xp = backend.xp
    batch = start.misfit.shape[0]
    moves = Moves(backend, rules, pulse)
    thresholds = rules.on_device(backend, start)
    if rules.path:
        tableau = tableau_at(backend, columns, start, rules.nonnegative)
        groups, misfits = moves.follow_path(tableau, thresholds)
        counts = np.count_nonzero(groups >= 0, axis=2)
        misfit = upload(backend, misfits, start.misfit)
        return backend.asarray(groups), backend.asarray(counts), misfit, xp.zeros_like(misfit)

    if start.coefficients is None and start.groups.shape[1:] == (1, rules.fixed):
        # The first additions need no tableau, which would cost R times as much to keep up.
        groups, counts, *_ = forward_selection(backend, columns, start, rules, pulse)
        if rules.prices is not None:
            groups = groups[..., : max(int(backend.to_host(xp.max(counts))), 1)]
        start = start._replace(groups=groups)
    tableau = tableau_at(backend, columns, start, rules.nonnegative)
    moves.to_a_minimum(tableau, thresholds)
    groups = xp.reshape(packed(backend, tableau.groups, rules.width), (batch, -1, rules.width))
    measures = (tableau.counts, tableau.misfit, tableau.best_addition()[1])
    return groups, *(xp.reshape(values, (batch, -1)) for values in measures)


def tableau_at(backend: Backend, columns: Columns, start: Start, nonnegative: bool) -> Tableau:
    """For the B·S starts, each problem's in a row."""
    batch = start.residual.shape[0]
    starts = start.groups.shape[1]
    correlations = start.correlations(backend, columns)
    correlations = start.less_ridge(backend, correlations, columns.blocks.shape[-1])
    misfit = start.misfit
    if starts > 1:
        owners = backend.asarray(np.arange(batch).repeat(starts))
        correlations = backend.take(correlations, owners)
        misfit = backend.take(misfit, owners)
        columns = columns.take(backend, owners)
    coefficients = start.coefficients
    if coefficients is not None:
        coefficients = cast(backend, coefficients, correlations.dtype)
    groups = padded(backend, start.groups_of_each(backend), 1, fill=-1)
    return Tableau.of(backend, columns, nonnegative, groups, coefficients, correlations, misfit)
