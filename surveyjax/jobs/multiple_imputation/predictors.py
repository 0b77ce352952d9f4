"""The lines that predict each column: all others, the user's terms, or an automatic choice."""

from collections.abc import Collection, Sequence
from functools import reduce
from itertools import product

import numpy as np

from jaxmodels.multiple_imputation.program import Line
from jaxmodels.multiple_imputation.transforms import TRANSFORMS
from surveyjax.data.formulas import Terms
from surveyjax.data.survey import Survey
from surveyjax.errors import DataError
from surveyjax.jobs.multiple_imputation.grouping import Grouping
from surveyjax.jobs.multiple_imputation.logic import Logic
from surveyjax.jobs.multiple_imputation.program import constant
from surveyjax.jobs.multiple_imputation.translation import Formula

WIDE, MOST_CHOSEN = 60, 30  # coefficients
FOR_NONRESPONSE = 0.2  # the share of the chosen that best predict who answered
REDUNDANT = 1e-9  # the share of a line's variance that earlier ones leave


class Offers:
    """What each column may be predicted by. A line that is NaN counts as zero, beside a dummy."""

    def __init__(self, logic: Logic, groups: Grouping, survey: Survey) -> None:
        self.logic, self.groups, self.survey, self.do = logic, groups, survey, logic.program
        self.of_design = [self.do.fixed(dummy) for dummy in groups.dummies()]
        if groups.weight in logic.items:
            self.of_design += self.of_column(str(groups.weight), [])

    def on_scale(self, name: str, value: Line) -> Line:
        scale = self.logic.items[name].scale
        if scale.name is None:
            return value
        value = value._replace(slope=value.slope / scale.unit, offset=value.offset / scale.unit)
        return self.do(TRANSFORMS[scale.name].function, value)

    def _own(self, name: str, targets: Sequence[str]) -> list[Line]:
        logic, do, item = self.logic, self.do, self.logic.items[name]
        # A question behind the same filter applies whenever the target does.
        is_sibling = any(logic.met[name] == logic.met[target] for target in targets)
        value = (logic.latent if is_sibling else logic.values)[name]
        if item.column.levels:
            return [do("equal", value, level) for level in range(1, len(item.column.levels))]
        if item.column.method != "two_part":
            lines = [self.on_scale(name, value)]
        else:
            nonzero = do("not_equal", value, 0)
            lines = [self.on_scale(name, do.masked(value, nonzero)), nonzero]
        # The analysis may well be in the column's own units, and no one asked for another scale.
        return lines + [value] * item.scale.is_chosen

    def of_column(self, name: str, targets: Sequence[str]) -> list[Line]:
        return [self.logic.applies[name], *self._own(name, targets)]

    def for_targets(self, targets: Sequence[str], barred: set[str]) -> tuple[list[Line], bool]:
        """The lines on offer, and whether the user named them."""
        rules = self.logic.rules
        barred = barred.union(*map(rules.descendants, targets))
        named = [terms for name in targets if (terms := rules.predictors.get(name)) is not None]
        if len(named) < len(targets):
            names = [name for name in self.logic.items if name not in barred]
            return [line for name in names for line in self.of_column(name, targets)], False
        lines = []
        for term in (term for terms in named for term in terms.each()):
            factors = Formula.factors(term, self.survey)
            if not barred & {name for factor in factors for name in factor.columns}:
                lines += self._of_term(term, factors, targets)
        return lines, True

    def check_terms(self) -> None:
        for target, terms in self.logic.rules.predictors.items():
            factors = Formula.factors(terms, self.survey) if terms else []
            for name in (name for factor in factors for name in factor.columns):
                if name in self.logic.rules.descendants(target):
                    raise DataError(
                        f"predictors[{target!r}] holds {name!r}, which is that column, follows it "
                        "up or is derived from it. Its imputed values would feed back on "
                        "themselves, so leave it out."
                    )
                if name not in self.logic.items:
                    raise DataError(
                        f"predictors[{target!r}] holds {name!r}, which is excluded, an id, a "
                        "bound, in by or household, or part of the design, and so predicts "
                        "nothing. Leave it out."
                    )

    def _of_term(self, term: Terms, factors: list[Formula], targets: Sequence[str]) -> list[Line]:
        names = [name for factor in factors for name in factor.columns]
        if len(factors) == 1 and factors[0].column_of(factors[0].expression.tree):
            return self.of_column(names[0], targets)
        blocks = [self._of_factor(factor, targets) for factor in factors]
        products = [
            reduce(lambda a, b: self.do("multiply", a, b), each) for each in product(*blocks)
        ]
        for values in self.do.evaluate(products):
            if (wrong := np.isinf(values)).any():
                raise self.survey.error(
                    f"In {term.role}, {term.labels[0]} is infinite in {self.survey.where(wrong)}. "
                    "Use another transform."
                )
        return [self.logic.applies[name] for name in names] + products

    def _of_factor(self, factor: Formula, targets: Sequence[str]) -> list[Line]:
        items, expression = self.logic.items, factor.expression
        name, is_category = factor.columns[0], expression.function == "C"
        is_whole = factor.column_of(expression.tree.args[0] if is_category else expression.tree)  # type: ignore[attr-defined]
        if is_whole and items[name].column.levels:
            return self._own(name, targets)
        if is_whole and not is_category:
            return [self.on_scale(name, self.logic.values[name])]
        if not any(items[name].column.is_missing.any() for name in factor.columns):
            terms = Terms(expression.source, factor.role)
            return list(map(self.do.fixed, terms.encode(self.survey, intercept=False).matrix.T))
        if is_category:
            raise DataError(
                f"{factor.role} holds {expression.source}, whose values are imputed as numbers. "
                "Name the column in categorical."
            )
        return [self.logic.translator.checked(factor)]


def standardised(line: Line, values: np.ndarray) -> Line:
    """A line with mean 0 and SD 1 where it has values. Dummies stay as they are."""
    values = values[np.isfinite(values)]
    if not len(values) or values.min() == values.max():
        return constant(0)
    if ((values == 0) | (values == 1)).all():
        return line
    centre, spread = values.mean(), values.std()
    return Line(line.place, line.slope / spread, (line.offset - centre) / spread)


def independent(covariance: np.ndarray, order: Collection[int], most: int) -> list[int]:
    """Up to `most` of the lines in `order`, each of which adds something to those before it."""
    kept, factor = list[int](), np.zeros((len(order), len(covariance)))
    for line in order:
        rest = covariance[line] - factor[: len(kept), line] @ factor[: len(kept)]
        if len(kept) < most and rest[line] > REDUNDANT * max(covariance[line, line], 1e-3):
            factor[len(kept)] = rest / np.sqrt(rest[line])
            kept.append(line)
    return kept


def best_first(
    covariance: np.ndarray,
    lines: list[int],
    with_answers: np.ndarray,
    with_silence: np.ndarray,
    is_long: bool,
) -> list[int]:
    """The `lines`, ranked by their covariances with the answers and with not giving one.

    If the table `is_long`, they go by what each adds to all the others. Otherwise that would
    overfit, and they go by plain correlation, as in mice's `quickpred`.
    """
    own = covariance[np.ix_(lines, lines)]
    weights = np.linalg.inv(own) if is_long else np.diag(1 / np.diag(own))
    places = []
    for links, share in ((with_answers, 1 - FOR_NONRESPONSE), (with_silence, FOR_NONRESPONSE)):
        strength = ((weights @ links[lines]) ** 2).max(axis=1) / np.diag(weights)
        places.append((1 + np.argsort(np.argsort(-strength))) / share)
    return [lines[place] for place in np.argsort(np.minimum(*places), kind="stable")]
