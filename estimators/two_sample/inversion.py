"""A fit's inverted proxy, with the changes that the donor's sampling error could make to it."""

import numpy as np

from estimators.two_sample.demand import fit_demand, invert, shifters_of, slopes_of
from estimators.two_sample.prediction import predict, project, rescaled
from estimators.two_sample.stacking import ImputedOutcome, all_values
from estimators.two_sample.surveys import Group, Surveys


def invert_proxies(arrays: Surveys, by_demand: bool) -> tuple[np.ndarray, np.ndarray]:
    """The series of BPP or of RRP, and independent shifts of one standard error each.

    The shifts are by (row, shift), and their outer product is the series' sampling covariance.
    """
    from scipy.linalg import block_diag

    invert_group = _by_demand if by_demand else _by_rescaling
    parts = [invert_group(group, design.weights) for group, design in arrays.each_group()]
    imputed = [series for series, _ in parts]
    bases = [np.linalg.qr(directions)[0] for _, directions in parts]
    influence = block_diag(*(x.influence(basis) for x, basis in zip(imputed, bases, strict=True)))
    variances, axes = np.linalg.eigh(arrays.donor.covariance(influence, arrays.first_stage_size))
    ends = np.cumsum([basis.shape[1] for basis in bases])
    roots = np.split(axes * np.sqrt(variances.clip(0)), ends[:-1])
    return all_values(imputed), np.vstack(list(map(np.matmul, bases, roots)))


def _by_rescaling(group: Group, weights: np.ndarray) -> tuple[ImputedOutcome, np.ndarray]:
    """The series, and columns that span every change which its coefficients can make."""
    first = project(group, weights)
    directions = np.hstack([group.recipient.controls, first.recipient_proxies])
    return predict(first, rescaled(first)), directions


def _by_demand(group: Group, weights: np.ndarray) -> tuple[ImputedOutcome, np.ndarray]:
    demand, rows = fit_demand(group, weights), group.recipient
    series = invert(demand, rows)
    design = np.hstack([rows.controls, shifters_of(rows) * series.values[:, None]])
    return series, design / slopes_of(demand, rows)[:, None]
