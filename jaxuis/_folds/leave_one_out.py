"""`leave_one_out`: the call, and how it reads the user's rows."""

from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from jaxuis._blocks.records import AnyProposal, LogDensity, PyTree
from jaxuis._folds.model import Folds, without_gaps
from jaxuis._folds.options import MAX_HARD_FOLDS, Options
from jaxuis._folds.procedure import cross_validate
from jaxuis._jax import checks, trees
from jaxuis._many.groups import with_every_column
from jaxuis._many.job import MAX_COST
from jaxuis._many.model import LogLikelihood, Model, Summed, row_terms
from jaxuis._many.reading import read_model, refuse_faulty_rows
from jaxuis._many.tables import read_table
from jaxuis._summaries.cross_validation import CrossValidation


def leave_one_out(
    key: Array,
    log_prior: LogDensity,
    log_likelihood: LogLikelihood,
    data: Any,
    initial_position: PyTree,
    *,
    groups: Any = None,
    tolerance: float = 0.1,
    proposal: AnyProposal | None = None,
    max_cost: float = MAX_COST,
    max_hard_folds: int = MAX_HARD_FOLDS,
    allow_missing: bool = False,
    fence: bool | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """How well a Bayesian model predicts each row, given all the others.

    One run on the whole posterior serves the easy folds. A fold whose removal moves the
    posterior far, where Pareto smoothing would report a high k, gets its own integral.

    Args:
        key: A PRNG key.
        log_prior: Takes x, a pytree like `initial_position`. It need not be normalised.
        log_likelihood: `log_likelihood(x, row)` is a scalar, with all its constants.
        data: A pytree of arrays with rows on the first axis, or a table. A row with
            a gap in a column that the model reads is left out, and is no fold.
        initial_position: Where the search starts: a pytree of real arrays.
        groups: A label for each row, or the names of the columns that have them. Each
            group is then left out as a whole.
        tolerance: The Monte Carlo error to reach in the total.
        proposal: For the whole posterior, such as `proposals.from_draws` of a NUTS run.
            One is found if it is not given, or fails its checks.
        max_cost: The budget of weight evaluations for the shared run and each fold.
        max_hard_folds: Any more than these are named as over budget.
        allow_missing: Whether `log_likelihood` deals with NaN in the data itself.
        fence: Whether to search only within 20 scales of a mode, and to draw from
            lighter tails, so that a solver never meets a wild point. By default, yes if
            the density has a `while_loop` or a callback. A fence hides distant modes.
        devices: Devices to share the hard folds, as for `estimate_each`.
        progress: Whether to show a bar. By default, long runs do in a terminal or a
            notebook.

    Returns:
        The total and each fold's score, with errors. Its `warnings` are empty if all is
        well.

    Raises:
        IndexError: If a row's look-up is out of range, and that changes its density.

    References:
        Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using
        leave-one-out cross-validation and WAIC.

    Examples:
        >>> from jax.scipy.stats import norm
        >>> found = uis.leave_one_out(
        ...     jax.random.key(0), norm.logpdf, lambda x, y: norm.logpdf(y, x),
        ...     [0.0, 0.5, -0.5, 9.0], 0.0,
        ... )
        >>> round(found.elpd), found.is_hard.tolist()
        (-43, [False, False, False, True])
    """
    options = Options(
        tolerance, proposal, max_cost, max_hard_folds, fence, devices, progress
    )
    model = Model(Summed(log_prior, log_likelihood), None, initial_position)
    with jax.set_mesh(None):
        table = read_model(model, read_table(data, groups), allow_missing).groups
        table = without_gaps(table, ~table.has_gap)
        refuse_faulty_rows(model, table)

    def split(x: PyTree, rows: PyTree) -> tuple[Array, Array]:
        rest = checks.check_scalar("log_prior", log_prior(x))
        return rest, row_terms(log_likelihood, x, with_every_column(rows))

    rows = trees.take(table.rows, ~table.has_gap)
    return cross_validate(key, Folds(split, rows, initial_position, table), options)
