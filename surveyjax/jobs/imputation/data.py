"""From the user's tables to the rows of the model that their options describe."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from estimators.basis import Basis, find_basis
from estimators.imputation.layout import Waves
from jaxmodels.imputation.factor import Traits
from surveyjax.data import two_surveys
from surveyjax.data.design import DesignColumns
from surveyjax.data.formulas import DesignMatrix, Terms
from surveyjax.data.missing_codes import declared_codes
from surveyjax.data.panel_index import PanelIndex
from surveyjax.data.survey import Survey
from surveyjax.data.two_surveys import Roles, TwoSurveys
from surveyjax.errors import DataError, listing
from surveyjax.io.names import plain
from surveyjax.io.read import Data, as_frame
from surveyjax.jobs.imputation import donors as several
from surveyjax.jobs.imputation import groups
from surveyjax.jobs.imputation.censoring import Censoring, require_one_at_a_time
from surveyjax.jobs.imputation.specification import GROUPINGS, NAMING_COLUMNS, Specification
from surveyjax.log import Log

Pair = tuple[Any, Any]  # the donor's, and the recipient's


@dataclass(frozen=True, eq=False)
class Prepared:
    """The surveys, and the kept rows' values of all that the extensions add.

    `recipient` and `donors` are the tables as given; the donors' hold only the columns in use.
    """

    surveys: TwoSurveys
    recipient: pd.DataFrame
    donors: several.Donors
    source: np.ndarray
    instruments: DesignMatrix
    slopes: Pair  # each with the intercept first
    noise: Pair
    spread: Pair
    recipient_measure: DesignMatrix
    sides: Pair
    waves: Waves | None

    @property
    def is_censored(self) -> bool:
        return any(sides is not None and sides.any() for sides in self.sides)

    @property
    def is_measured(self) -> np.ndarray:
        """The recipient's rows that have a measure of the outcome."""
        return ~np.isnan(self.recipient_measure.matrix).all(axis=1)

    def traits(self, side: int, slope_map: np.ndarray) -> Traits:
        """By (row, trait). `slope_map` standardises the terms that shift the slopes."""
        spread = [] if self.spread[side] is None else [self.spread[side].dummies]
        if side == 0 and len(self.donors) > 1:
            spread.append(groups.Groups(self.source, tuple(self.donors)).dummies)
        return Traits(
            self.slopes[side].matrix @ slope_map[:, 1:] if len(slope_map) > 1 else None,
            None if self.noise[side] is None else self.noise[side].dummies,
            np.hstack(spread) if spread else None,
        )

    def donor_design(self) -> tuple[DesignMatrix, Basis]:
        """The outcome's equation in the donors, whose names have their blocks."""
        donor = self.surveys.donor
        design = DesignMatrix(
            np.hstack([donor.controls.matrix, self.instruments.matrix]),
            donor.controls.names + self.instruments.names,
        )
        design = several.equations_by_source(design, self.source, self.donors)
        if len(design.names) == len(donor.controls.names):
            return design, self.surveys.control_basis
        return design, find_basis([design.matrix], donor.weights)


def prepare(donor: Any, recipient: Data, spec: Specification, log: Log) -> Prepared:
    given, options = spec.variables, spec.extensions
    needs = [*vars(given).values(), *(getattr(options, name) for name in NAMING_COLUMNS)]
    donors = several.read_donors(donor, needs, given.missing)
    roles = _Roles(spec, donors)
    recipient_frame = as_frame(recipient, "recipient", needs, missing=given.missing)
    codes = declared_codes(given.missing, [*donors.values(), recipient_frame])
    stacked = several.stack_donors(
        donors, roles.needed_in_donor, [*roles.optional_in_donor, *codes], codes, log
    )
    roles.require_groups_in(stacked)
    censoring = [
        Censoring(Survey(frame, label, log, codes), options, roles.proxies, roles.not_proxies)
        for label, frame in (("donor", stacked), ("recipient", recipient_frame))
    ]
    terms = Roles.of(given.measures, given.proxies, given.controls, given.regressors)
    designs = two_surveys.Pair(
        DesignColumns(given.donor_weights, given.donor_cluster),
        DesignColumns(given.recipient_weights, given.recipient_cluster),
    )
    frames = two_surveys.Pair(censoring[0].frame, censoring[1].frame)
    opened = two_surveys.open_surveys(frames, needs, designs, given.missing, log)
    terms.screen(opened, given.nonpositive)
    roles.screen(*opened)
    more = two_surveys.Pair(*roles.more_controls(*opened)) if options.chosen else None
    surveys = TwoSurveys.of(opened, terms, more)
    source = several.sources(surveys.donor, donors)
    if len(donors) > 1:
        donor_survey = several.weights_by_source(surveys.donor, source)
        basis = find_basis([donor_survey.controls.matrix], donor_survey.weights)
        surveys = replace(surveys, donor=donor_survey, control_basis=basis)

    both = surveys.donor, surveys.recipient
    samples = surveys.donor.survey, surveys.recipient.survey
    sides = [each.sides(survey) for each, survey in zip(censoring, both, strict=True)]
    for found, survey in zip(sides, both, strict=True):
        if found is not None and options.proxy_correlation:
            require_one_at_a_time(found, survey)
    used = {*roles.needed_in_donor, *roles.optional_in_donor}
    measure = _no_columns(samples[1])
    if roles.recipient_outcome.labels:
        values = roles.recipient_outcome.encode_variable(samples[1])
        measure = DesignMatrix(values[:, None], roles.recipient_outcome.labels)
    return Prepared(
        surveys,
        recipient_frame,
        {name: frame.loc[:, frame.columns.isin(used)].copy() for name, frame in donors.items()},
        source,
        _encoded(roles.instruments, samples[0]),
        roles.slope_designs(samples),
        roles.shared_groups(samples, "noise_by"),
        (roles.own_groups(samples, 0), roles.own_groups(samples, 1)),
        measure,
        (sides[0], sides[1]),
        _waves(samples[1], spec),
    )


class _Roles:
    """The extensions' terms and columns, and what each asks of the two samples."""

    def __init__(self, spec: Specification, donors: several.Donors) -> None:
        self.sources = several.all_sources(donors)
        self.given, self.options = given, options = spec.variables, spec.extensions
        self.proxies = Terms(given.proxies, "proxies").each()
        self.slopes = Terms(options.slopes_by, "slopes_by")
        self.instruments = Terms(options.outcome_instruments, "outcome_instruments")
        self.recipient_outcome = Terms(options.recipient_outcome, "recipient_outcome")
        self.shared = [name for name in (options.reporting_error_by, options.noise_by) if name]

        measures = [Terms(measure, "outcome") for measure in given.measures]
        controls, regressors = (
            Terms(given.controls, "controls"),
            Terms(given.regressors, "regressors"),
        )
        self._require_apart(measures, [controls, regressors])
        needed = [controls, self.slopes, self.instruments, *(measures * (len(measures) == 1))]
        design = [given.donor_weights, given.donor_cluster, *self.shared]
        self.needed_in_donor = [*_columns(needed), *filter(None, design)]
        self.optional_in_donor = _columns([*measures, *self.proxies, regressors])
        # The donors' spread is their own affair, so they need not have the column.
        has_spread = all(options.spread_by in frame for frame in donors.values())
        self.spread_columns = options.spread_by if has_spread else None, options.spread_by
        self.optional_in_donor += filter(None, self.spread_columns[:1])
        self.not_proxies = {*self.needed_in_donor, *_columns([regressors, *measures])}

    def require_groups_in(self, donor: pd.DataFrame) -> None:
        for option in ("reporting_error_by", "noise_by"):
            name = getattr(self.options, option)
            if isinstance(name, str) and name not in donor.columns:
                raise DataError(
                    f"{option}={name!r} needs that column in the donor too. Without it, a group's "
                    "error in the proxy cannot be told from a difference in its outcome."
                )

    def screen(self, donor: Survey, recipient: Survey) -> None:
        nonpositive = self.given.nonpositive
        self.instruments.screen(donor, nonpositive)
        self.recipient_outcome.screen(recipient, nonpositive, allow_empty=True)
        recipient.drop_empty([self.options.id, self.options.time])
        for side, sample in enumerate((donor, recipient)):
            self.slopes.screen(sample, nonpositive)
            sample.drop_empty([*self.shared, self.spread_columns[side]])

    def more_controls(self, donor: Survey, recipient: Survey) -> tuple[DesignMatrix, DesignMatrix]:
        """A term that shifts a slope, and a group's reporting error, shift the level too."""
        designs = []
        reporting = self.shared_groups((donor, recipient), "reporting_error_by")
        for sample, found in zip((donor, recipient), reporting, strict=True):
            matrix, names = _encoded(self.slopes, sample)
            if found is not None:
                matrix, names = np.hstack([matrix, found.dummies]), names + found.labels[1:]
            designs.append(DesignMatrix(matrix, names))
        return designs[0], designs[1]

    def slope_designs(self, samples: Pair) -> Pair:
        designs = [_encoded(self.slopes, sample) for sample in samples]
        donor, recipient = (
            DesignMatrix(np.insert(matrix, 0, 1.0, axis=1), ("Intercept", *names))
            for matrix, names in designs
        )
        return donor, recipient

    def shared_groups(self, samples: Pair, option: str) -> Pair:
        if (name := getattr(self.options, option)) is None:
            return None, None
        donor, recipient = (self._groups(samples, side, option, name) for side in (0, 1))
        groups.require_sizes(
            donor, self._informative(samples, 0, np.logical_and), samples[0], option
        )
        return donor, groups.in_donors_terms(recipient, donor, samples[1], option)

    def own_groups(self, samples: Pair, side: int) -> groups.Groups | None:
        if (name := self.spread_columns[side]) is None:
            return None
        found = self._groups(samples, side, "spread_by", name)
        if side == 0 and len(found.labels) == 1:
            return None
        usable = self._informative(samples, side, np.logical_or) | (side == 0)
        groups.require_sizes(found, usable, samples[side], "spread_by")
        return found

    def _groups(self, samples: Pair, side: int, option: str, name: str) -> groups.Groups:
        sample = samples[side]
        surveys = np.zeros(len(sample), int) if side else self.sources[sample.kept]
        return groups.find_groups(sample, option, name, sample.weights(), surveys)

    def _informative(self, samples: Pair, side: int, join: np.ufunc) -> np.ndarray:
        """The kept rows that have all, or any, of the proxies and the recipient's measure."""
        own = [self.recipient_outcome] if side and self.recipient_outcome.labels else []
        sample = samples[side]
        return join.reduce([terms.filled(sample) for terms in self.proxies + own])[sample.kept]

    def _require_apart(self, measures: list[Terms], explaining: list[Terms]) -> None:
        """A proxy or a measure shares the outcome's error, so its column can have no other role."""
        uses = [(terms.role, set(terms.columns)) for terms in (self.slopes, self.instruments)]
        uses += [(option, {getattr(self.options, option)}) for option in GROUPINGS]
        own = self.recipient_outcome
        pairs = [(terms, use) for terms in (*measures, own, *self.proxies) for use in uses]
        pairs += [(own, (terms.role, set(terms.columns))) for terms in explaining + self.proxies]
        for terms, (role, columns) in pairs:
            if terms.columns and set(map(plain, terms.columns)) <= set(
                map(plain, columns - {None})
            ):
                raise DataError(
                    f"{listing(terms.columns)} is in both {terms.role} and {role}. A variable can "
                    "have only one of these roles."
                )
        for terms in (self.slopes, self.instruments):
            if not terms.has_intercept:
                raise DataError(f"Remove 0 or -1 from {terms.role}.")


def _columns(each: list[Terms]) -> list[str]:
    return [column for terms in each for column in terms.columns]


def _no_columns(sample: Survey) -> DesignMatrix:
    return DesignMatrix(np.zeros((len(sample), 0)), ())


def _encoded(terms: Terms, sample: Survey) -> DesignMatrix:
    return terms.encode(sample, intercept=False) if terms.labels else _no_columns(sample)


def _waves(sample: Survey, spec: Specification) -> Waves | None:
    options, given = spec.extensions, spec.variables
    if options.id is None:
        return None
    rows = PanelIndex.of_years(sample, options.id, str(options.time))
    rows.weights(sample)  # says so if they change over time
    if given.recipient_cluster is not None:
        rows.groups(sample, given.recipient_cluster)  # refuses a household in two clusters
    return Waves.of(rows.household, rows.times[rows.wave])
