"""What a batch gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

import surveyjax
from surveyjax.errors import DataError, SurveyWarning, counted, listing, suggest
from surveyjax.io.saved import load
from surveyjax.io.write.summary import Summary, build_summary
from surveyjax.results.base import Result

if TYPE_CHECKING:  # these need Dask's dependencies, which the names exported from here must not
    from surveyjax.workflow.batches.plan import Task
    from surveyjax.workflow.batches.task import Outcome

FIRST_COLUMNS = ["source", "term", "estimate", "se", "lower", "upper"]
TASK_COLUMNS = ["status", "seconds", "warnings", "error", "folder", "surveyjax_version"]
MOST_SHOWN_ROWS, MOST_SHOWN_ERRORS = 40, 5


class FailedTaskWarning(SurveyWarning):
    """Some of a batch's tasks failed, so its table lacks their rows."""


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """A batch's tables, and the way to its saved fits.

    Attributes:
        output: The folder that holds the results.
        ran: How many tasks this call ran, and did not find finished.
    """

    output: Path
    ran: int
    _table: pd.DataFrame
    _tasks: pd.DataFrame
    _labels: tuple[str, ...]
    _dropped: Mapping[str, int]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate of each finished task, with the task's settings."""
        return self._table.copy()

    @property
    def tasks(self) -> pd.DataFrame:
        """A row for each task. `status` is `done`, `not converged` or `failed`."""
        return self._tasks.copy()

    @property
    def failures(self) -> pd.DataFrame:
        """The settings and the `error` of each task that failed."""
        return self._tasks.loc[self._tasks["status"] == "failed", [*self._labels, "error"]]

    @property
    def converged(self) -> bool:
        """Whether every task finished, and every fit converged."""
        return bool((self._tasks["status"] == "done").all())

    @property
    def dropped(self) -> pd.Series:
        """The number of rows that fell in no group. Each fit counts its own losses."""
        return pd.Series(dict(self._dropped), dtype=int, name="rows")

    def load(self, task: int, source: str | None = None) -> Result:
        """Open a task's saved result.

        Args:
            task: The task's number, as in `table` and `tasks`.
            source: The step or call that gave the result, as in `table`; by default, the first.

        Returns:
            The result, as the job returned it.
        """
        if task not in self._tasks.index:
            raise DataError(f"task must be from 0 to {len(self._tasks) - 1}, not {task!r}.")
        if self._tasks.at[task, "status"] == "failed":
            raise DataError(f"Task {task} failed: {self._tasks.at[task, 'error']}")
        folder = self.output / self._tasks.at[task, "folder"]
        sources = self._table.loc[self._table["task"] == task, "source"].unique()
        saved = [name for name in sources if (folder / f"{name}.nc").is_file()]
        if not saved:
            raise DataError(f"Task {task} saved no fit. Its job gave none, or save was False.")
        source = saved[0] if source is None else source
        if source not in saved:
            raise DataError(f"Task {task} saved no {source!r}. {suggest(source, saved)}")
        return load(folder / f"{source}.nc")

    def summary(self) -> Summary:
        """What ran, what failed and any warnings, with the table if it is short.

        Returns:
            Text, which a notebook shows as HTML.
        """
        tasks, counts = self._tasks, self._tasks["status"].value_counts()
        lost = counted(self._dropped)
        facts = {
            "Tasks": ", ".join(f"{count:,} {status}" for status, count in counts.items()),
            "This run": f"{self.ran:,} run, {len(tasks) - self.ran:,} found finished",
            "Table": f"{len(self._table):,} rows, in {self.output / 'results.csv'}",
        } | ({"Rows in no group": lost} if lost else {})
        tables = {}
        if 0 < len(self._table) <= MOST_SHOWN_ROWS:
            shown = self._table.set_index([*self._labels, "source", "term"])
            if self._table["source"].nunique() == 1:
                shown = shown.droplevel("source")
            tables["Estimates with 95% intervals"] = shown.filter(FIRST_COLUMNS)
        notes = _notes(tasks["error"], tasks["warnings"])
        for version, same in tasks.groupby("surveyjax_version"):
            if version != surveyjax.__version__:
                notes.append(
                    f"Note: surveyjax {version} finished {_named(same.index)}. For the numbers of "
                    f"{surveyjax.__version__} alone, use a new output."
                )
        failure = " ".join(self._shortfalls().values()) or None
        return build_summary("Batch", failure=failure, facts=facts, tables=tables, notes=notes)

    def _shortfalls(self) -> dict[str, str]:
        """A sentence for each status but `done` that some task has."""
        status, sentences = self._tasks["status"], {}
        for name, words in {
            "failed": "FAILED, and are missing from the table",
            "not converged": "DID NOT CONVERGE: do not use their rows",
        }.items():
            if numbers := list(status.index[status == name]):
                count = f"{len(numbers):,} of {len(status):,} tasks"
                sentences[name] = f"{count} ({listing(numbers)}) {words}."
        return sentences

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _notes(errors: pd.Series, warnings: pd.Series) -> list[str]:
    """The first few distinct errors, and one warning of each class, with the tasks of each."""
    errors, warnings = errors[errors != ""], warnings[warnings != ""].str.split("\n").explode()
    notes = [
        f"Error in {_named(same.index)}: {text}"
        for text, same in errors.groupby(errors.to_numpy(), sort=False)
    ]
    if (more := len(notes) - MOST_SHOWN_ERRORS) > 0:
        notes[MOST_SHOWN_ERRORS:] = [f"{more:,} more errors are in tasks.csv."]
    parts = [line.partition(": ") for line in warnings]
    texts = pd.Series([text for _, _, text in parts], warnings.index)
    for kind, same in texts.groupby(pd.Index([kind for kind, _, _ in parts]), sort=False):
        example = ", such as" if same.nunique() > 1 else ""
        notes.append(f"{kind} in {_named(same.index.unique())}{example}: {same.iloc[0]}")
    return notes


def _named(tasks: pd.Index) -> str:
    return f"{'tasks' if len(tasks) > 1 else 'task'} {listing(list(tasks))}"


def gather(
    tasks: Sequence["Task"],
    outcomes: Mapping[str, "Outcome"],
    output: Path,
    ran: int,
    dropped: Mapping[str, int],
) -> Batch:
    """The tasks' outcomes as one batch, in the order of the plan."""
    ended = [outcomes[task.id] for task in tasks]
    estimates = pd.DataFrame([row for outcome in ended for row in outcome.rows])
    estimates = estimates.reindex(columns=list(dict.fromkeys([*FIRST_COLUMNS, *estimates])))
    taken = {"task", "converged", *TASK_COLUMNS, *estimates}
    labels = pd.DataFrame([task.labels for task in tasks], pd.RangeIndex(len(tasks), name="task"))
    labels = labels.rename(columns=lambda name: f"{name}_" if name in taken else name)

    numbers = [number for number, outcome in enumerate(ended) for _ in outcome.rows]
    table = pd.concat([labels.loc[numbers].reset_index(), estimates], axis=1)
    table["converged"] = pd.Series([ended[number].converged for number in numbers], dtype=bool)

    seeds = pd.DataFrame([task.seeds for task in tasks], labels.index)
    seeds = seeds.rename(columns=lambda name: f"{name}_used" if name in labels else name)
    facts = [
        (
            "failed" if outcome.error else "done" if outcome.converged else "not converged",
            outcome.seconds,
            "\n".join(outcome.warnings),
            outcome.error or "",
            f"tasks/{task.id}",
            outcome.version,
        )
        for task, outcome in zip(tasks, ended, strict=True)
    ]
    listed = pd.concat([labels, seeds, pd.DataFrame(facts, labels.index, TASK_COLUMNS)], axis=1)
    return Batch(output, ran, table, listed, tuple(labels), dropped)
