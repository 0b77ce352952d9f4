"""What `income_process` and `insurance` share: checking options, reading, and fitting by group."""

from typing import Any

import numpy as np

from surveyjax.errors import DataError, listing
from surveyjax.io.read import Data
from surveyjax.jobs.income.data import PanelColumns, read_panels
from surveyjax.jobs.income.estimation import Inference
from surveyjax.jobs.income.fitting import FitRequest, fit_model
from surveyjax.jobs.income.grid import checked_grid
from surveyjax.jobs.income.groups import GroupLog, side_by_side
from surveyjax.jobs.income.moment_tables import read_tables, require_one_source
from surveyjax.jobs.income.observed import observe
from surveyjax.jobs.income.result import IncomeFit
from surveyjax.jobs.income.sampling import PosteriorOptions
from surveyjax.jobs.income.specification import ProcessSpecification
from surveyjax.log import Log
from surveyjax.validate import require_choice


def make_request(
    spec: ProcessSpecification,
    method: str,
    columns: PanelColumns,
    *,
    has_data: bool,
    weighting: str | None,
    errors: str,
    replications: int | None,
    grid: Any,
    refine: bool,
    seed: int,
    sampling: PosteriorOptions | None = None,
) -> FitRequest:
    """The options of a fit, once each is known to apply to its method."""
    require_choice("refine", refine, (False, True))
    if weighting is not None and method in ("qml", "bayes"):
        raise DataError(f'weighting applies to minimum distance, not to method="{method}".')
    if (grid is not None or refine) and method != "quasidifferences":
        raise DataError('grid and refine apply to method="quasidifferences".')
    if method == "bayes" and (columns.cluster is not None or errors != "sandwich"):
        raise DataError('A posterior has no clustered or bootstrap errors. Use method="qml".')
    if spec.random_walk and method == "quasidifferences":
        raise DataError(
            'Quasidifferences estimate rho. For a random walk, use method="differences".'
        )
    chosen = "equal" if weighting is None else weighting
    inference = Inference.of(chosen, errors, replications, seed, has_data)
    return FitRequest(spec, method, inference, checked_grid(grid), refine, sampling, columns)


def run(
    request: FitRequest,
    data: Data | None,
    moments: Any,
    covariance: Any,
    by: str | None,
    shifts: np.ndarray | None = None,
) -> IncomeFit:
    """`shifts` are independent errors of imputed consumption, by (row of `data`, shift)."""
    log = Log()
    require_one_source(data, moments, covariance)
    sources: Any
    if data is None:
        _refuse_panel_options(request.columns)
        sources = read_tables(moments, covariance, by, log)
    else:
        sources = read_panels(data, request.columns, by, log, shifts)
    fits, clusters = {}, []
    for label in list(sources):
        own = log if by is None else GroupLog(log.dropped, group=f"{by} = {label}")
        try:
            observed = None
            if data is not None:
                clusters.append(sources[label].clusters)
                observed = observe(sources.pop(label), request.method, own)
            table = sources[label] if observed is None else observed.table
            fits[label] = fit_model(request, table, observed, own)
        except DataError as error:
            if by is None:
                raise
            raise DataError(f"{by} = {label}: {error}") from None
    return fits[""].result if by is None else side_by_side(fits, by, clusters, log)


def _refuse_panel_options(columns: PanelColumns) -> None:
    unset = vars(PanelColumns(dict.fromkeys(columns.variables), None, None))
    given = [name for name, value in vars(columns).items() if value != unset[name]]
    given += [role for role, term in columns.variables.items() if term is not None]
    if given := [name for name in given if name != "variables"]:
        raise DataError(f"A table of moments has no rows for {listing(given)} to apply to.")
