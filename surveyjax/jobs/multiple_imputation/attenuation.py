"""Doubts about a regression that asks more of the imputations than their models knew."""

from surveyjax.data.expressions import Expression
from surveyjax.data.formulas import Terms
from surveyjax.errors import AttenuationWarning, listing
from surveyjax.io.names import match_name
from surveyjax.jobs.multiple_imputation.completed import Completed
from surveyjax.log import Log

Form = frozenset[str]  # a term's factors, however they were spelt and ordered


def warn_of_attenuation(completed: Completed, outcome: Terms, regressors: Terms, log: Log) -> None:
    def own(name: str) -> str:
        return match_name(name, list(map(str, completed.frame.columns))) or name

    def is_as_modelled(factor: Expression) -> bool:
        if len(factor.columns) != 1:
            return False
        function = None if factor.function == "Q" else factor.function
        name = own(factor.columns[0])
        scales = {completed.scales.get(name, function), completed.transforms.get(name, "")}
        return bool(scales & {"C", function and function.replace("arcsinh", "asinh")})

    def is_given(term: Terms) -> bool:
        """Whether it is of complete columns, and was named for every imputed one."""
        is_complete = not any(own(name) in completed.fillings for name in term.columns)
        return is_complete and all(
            name in named and _form(term) in map(_form, named[name].each()) for name in imputed
        )

    used = list(dict.fromkeys(own(name) for name in (*outcome.columns, *regressors.columns)))
    imputed = [name for name in used if name in completed.fillings]
    if not imputed or not completed.modelled:  # nothing is known of another program's models
        return
    named = {name: Terms(text, "predictors") for name, text in completed.predictors.items()}
    known = (*completed.modelled, *completed.by, *completed.intercepts)
    if unknown := [name for name in used if name not in known]:
        log.warn(
            AttenuationWarning,
            f"The imputation of {listing(imputed)} did not use {listing(unknown)}, so their "
            "relation is biased toward zero. Impute again with every variable of the formula.",
        )
    for name in filter(named.__contains__, imputed):
        given = (name, *map(own, named[name].columns), *completed.by, *completed.intercepts)
        if left := [other for other in used if other not in (*given, *unknown)]:
            log.warn(
                AttenuationWarning,
                f"The predictors of {name} lack {listing(left)}, so their relation may be biased "
                "toward zero. Impute again with every variable of the formula in predictors=.",
            )
    terms = [term for term in (*outcome.each(), *regressors.each()) if not is_given(term)]
    factors = {factor.source: factor for term in terms for factor in term.factors.values()}
    unlike = [factor for factor in factors.values() if not is_as_modelled(factor)]
    if coded := [name for factor in unlike if factor.function == "C" for name in factor.columns]:
        log.warn(
            AttenuationWarning,
            f"The imputation took {listing(coded)} as a number, not as categories, so the "
            f"categories' coefficients are biased. Impute again with categorical={coded}, or with "
            "the categories as a column of their own.",
        )
    curved = [factor.source for factor in unlike if factor.function != "C"]
    for term in terms:  # groups that were imputed apart have their own slopes
        if sum(not {*map(own, x.columns)} <= {*completed.by} for x in term.factors.values()) > 1:
            curved.append(term.labels[0])
    if curved:
        log.note(
            "The imputation models are linear in each column on its own scale, so they know "
            f"nothing of {listing(curved)}, and coefficients may be biased toward zero. Match it "
            "with transforms=, or name a term of complete variables in predictors=."
        )


def _form(term: Terms) -> Form:
    return frozenset("".join(source.lower().split()) for source in term.factors)
