"""Running a group's chains at the sizes that all the groups share, so that they compile once."""

from dataclasses import dataclass, replace

import numpy as np

import samplers
from estimators.imputation.padding import Padding, Sizes
from jaxmodels.imputation.models import PaperModel
from surveyjax.data.two_surveys import Pair
from surveyjax.jobs.imputation.many_controls import has_many_controls
from surveyjax.jobs.imputation.model import Built
from surveyjax.jobs.imputation.parameters import Naming
from surveyjax.jobs.imputation.sampling import SamplingPath


def sizes_of(built: Built, route: SamplingPath) -> Sizes:
    by_row = [not fits for fits in route.by_pattern]
    sizes = Sizes.of(built.start, built.layouts, by_row)
    if built.layouts.recipient.waves is not None:  # a copied row would be another wave
        sizes = sizes._replace(rows=(sizes.rows[0], 0))
    return sizes


def usable(padding: Padding | None, built: Built, route: SamplingPath) -> Padding | None:
    """None where it is idle, or where the sampler relies on the model's own sizes."""
    if padding is None or padding.own == padding.shared or route.path == "joint":
        return None
    has_many = has_many_controls({"globals": padding.start(built.start)})
    return None if has_many or isinstance(built.model, PaperModel) else padding


def padded(built: Built, padding: Padding | None) -> Built:
    if padding is None:
        return built
    return replace(
        built,
        model=built.model._replace(embedding=padding.embedding(built.model.embedding)),
        start=padding.start(built.start),
        layouts=Pair(*map(padding.layout, built.layouts, range(2))),
        naming=_OfRealParameters(**vars(built.naming), real=padding.parameters(built.start)),
    )


def trimmed(run: samplers.Run, built: Built, padding: Padding | None) -> samplers.Run:
    """The run of the padded model, as if it were of the `built` one."""
    if padding is None:
        return run
    real, draws = padding.parameters(built.start), run.draws
    draws = draws._replace(free=draws.free[..., real])
    if isinstance(draws.recipient, tuple):
        donor, recipient = map(padding.forms, (draws.donor, draws.recipient), range(2))
        draws = draws._replace(donor=donor, recipient=recipient)
    mode, bread = run.mode, run.mode_covariance
    return replace(
        run,
        draws=draws,
        mode=None if mode is None else mode[real],
        mode_covariance=None if bread is None else bread[np.ix_(real, real)],
    )


@dataclass(frozen=True, eq=False)
class _OfRealParameters(Naming):
    real: np.ndarray

    def __call__(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        return super().__call__(flat[..., self.real])
