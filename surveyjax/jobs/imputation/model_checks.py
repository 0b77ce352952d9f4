"""The checks that each model of a fit makes on its own, as one table."""

from collections.abc import Callable, Sequence

import pandas as pd

from surveyjax.data.groups import group_columns
from surveyjax.io.write.summary import noted
from surveyjax.jobs.imputation.group_models import Fitted, GroupModel, models_of
from surveyjax.jobs.imputation.inputs import Origin
from surveyjax.log import Log, Report


def by_model(
    fitted: Fitted,
    origin: Origin,
    report: Report,
    check: Callable[[GroupModel, Origin, Log], pd.DataFrame],
) -> pd.DataFrame:
    """With `by`, the table has a first level of groups, and a note names its group if need be."""
    tables, notes, log = {}, dict[str, Sequence[str]](), Log.after(report)
    for model, own in zip(models_of(fitted), origin.each, strict=True):
        tables[model.label] = check(model, own, own_log := Log())
        notes[model.label] = own_log.notes
        log.warnings += own_log.warnings
    by = ",".join(group_columns(origin.spec.variables.by))
    log.notes += joined_notes(notes, by)
    return noted(pd.concat(tables, names=[by]) if by else tables[""], log.footnotes)


def joined_notes(notes: dict[str, Sequence[str]], by: str) -> list[str]:
    """What all the groups say is said once, and the rest with its group's name."""
    lines = (
        note if all(note in others for others in notes.values()) else f"{by} = {label}: {note}"
        for label, own in notes.items()
        for note in own
    )
    return list(dict.fromkeys(lines))
