"""`batch`: a job over a grid of settings, groups and replications."""

import importlib.util
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from samplers.progress import ProgressBar
from surveyjax.errors import ConvergenceWarning, DataError
from surveyjax.log import Log
from surveyjax.options import CPU_CHAINS
from surveyjax.validate import require_choice, require_count

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

    from surveyjax.workflow.batches.plan import BatchPlan, Task
    from surveyjax.workflow.batches.result import Batch
    from surveyjax.workflow.batches.task import Outcome


def batch(
    job: str | Callable[..., object] | list[dict[str, Any]],
    arguments: Mapping[str, object] | None = None,
    *,
    output: str | os.PathLike[str],
    grid: Mapping[str, object] | None = None,
    by: str | Sequence[str] | None = None,
    split: str | Sequence[str] | None = None,
    replications: int | None = None,
    spread: bool = False,
    save: bool = True,
    workers: int | None = None,
    scheduler: "str | os.PathLike[str] | Client | Cluster | None" = None,
    tls: Mapping[str, str | os.PathLike[str]] | None = None,
    device: Literal["cpu", "gpu"] | None = None,
    progress: bool | None = None,
) -> "Batch":
    """Run a job once for each setting, group and replication, on the workers of a Dask cluster.

    Each result is saved as it ends, and a second call with the same `output` runs only the tasks
    that are missing, failed or changed. A task that fails does not stop the others.

    Args:
        job: One of our functions or its name; a list of steps, each a dict as in a config; or
            your own function, which returns a fit, numbers, a table or a dict of those.
        arguments: What every task passes to the job. As in a config, a key that names a method
            of the result calls it: `{"regress": {"formula": "y ~ x"}}`.
        output: The folder that holds the results.
        grid: Lists of values by argument, of which every combination is run. A dot reaches into
            a step or a method: `"panel.rho"`, `"regress.formula"`.
        by: Columns whose groups are fitted apart.
        split: The table arguments that `by` splits; by default, all.
        replications: How many times to run each task, with seeds derived from the job's `seed`.
        spread: Run the tasks in turn, each with its chains spread over the workers.
        save: False keeps only the rows of the table, and not the fits.
        workers: How many to start; by default, one for each GPU or else each CPU core. With a
            scheduler, how many to wait for.
        scheduler: An address, a scheduler file, or a Dask Client or cluster. By default a cluster
            is started on this machine's loopback interface.
        tls: The files `ca_file`, `cert` and `key`, for a `tls://` address.
        device: Where the workers compute: `"cpu"`, `"gpu"`, or JAX's default.
        progress: Whether to draw a bar of the tasks done; by default, on a terminal.

    Returns:
        A `Batch`, with the table of all estimates and the way to each saved fit.

    >>> import surveyjax as sj
    >>> model = {"data": "workers.csv", "formula": "union ~ educ"}
    >>> done = sj.batch("probit", model, by="region", output="unions")  # doctest: +SKIP
    """
    if importlib.util.find_spec("distributed") is None:
        raise DataError('Batches need Dask. Install the extra: pip install ".[batch]"')
    from surveyjax.workflow.batches.folder import BatchFolder
    from surveyjax.workflow.batches.groups import as_names
    from surveyjax.workflow.batches.plan import BatchPlan
    from surveyjax.workflow.batches.result import gather
    from surveyjax.workflow.batches.task import Outcome

    for option, switch in {"spread": spread, "save": save}.items():
        require_choice(option, switch, (True, False))
    require_choice("progress", progress, (None, True, False))
    require_choice("device", device, (None, "cpu", "gpu"))
    for option, count in {"replications": replications, "workers": workers}.items():
        if count is not None:
            require_count(option, count, 1)
    if not isinstance(output, str | os.PathLike):
        raise DataError(f"output must be the path of a folder, not {output!r}.")
    if split is not None and by is None:
        raise DataError("split names the tables that by divides. Pass by too.")
    if tls is not None and scheduler is None:
        raise DataError("tls applies to a given scheduler. Pass scheduler too, or leave tls out.")

    folder = BatchFolder(Path(output).expanduser().absolute())
    groups = as_names("by", by), as_names("split", split)
    plan = BatchPlan(*groups, replications, save, folder.knows_functions_by_source)
    plan.add(job, arguments, grid)
    with folder.opened():
        outcomes = {task.id: earlier for task in plan.tasks if (earlier := folder.finished(task))}
        ran = sum(task.id not in outcomes for task in plan.tasks)
        for task in plan.tasks:
            if task.fault:
                outcomes[task.id] = Outcome(error=task.fault)
        pending = list({task.id: task for task in plan.tasks if task.id not in outcomes}.values())
        if pending:
            ending = _run(plan, pending, spread, workers, scheduler, tls, device)
            with closing(ending), ProgressBar(False if spread else progress) as bar:  # type: ignore[type-var]
                bar.aim("tasks", len(outcomes) + len(pending))
                bar.reach(len(outcomes))
                for task, outcome in ending:
                    outcomes[task.id] = folder.keep(task, outcome)
                    bar.reach(len(outcomes))
        done = gather(plan.tasks, outcomes, folder.path, ran, plan.dropped)
        _publish(done)
    return done


def _run(
    plan: "BatchPlan",
    tasks: "list[Task]",
    spread: bool,
    workers: int | None,
    scheduler: object,
    tls: Mapping[str, str | os.PathLike[str]] | None,
    device: str | None,
) -> "Iterator[tuple[Task, Outcome]]":
    from concurrent.futures import CancelledError

    from surveyjax.workflow.batches.cluster import given_client, local_client
    from surveyjax.workflow.batches.distributed_chains import spread_outcomes
    from surveyjax.workflow.batches.pool import Pool

    if scheduler is None:
        connection = local_client(workers, _most_chains(tasks) if spread else len(tasks), device)
    else:
        connection = given_client(scheduler, tls)
    with connection as client, Pool(client, device) as pool:
        try:
            if len(pool.workers()) < (workers or 0) or not pool.workers():
                print(f"Waiting for {workers or 'the'} workers to join.", file=sys.stderr)
            if workers:
                client.wait_for_workers(workers)
            if spread:
                yield from spread_outcomes(pool, tasks, plan.values)
            else:
                pool.share({key: plan.values[key] for task in tasks for key in task.shared_keys()})
                yield from pool.outcomes(tasks)
        except (OSError, CancelledError) as error:
            raise ConnectionError(
                f"The batch lost its cluster ({error}). The finished tasks are saved: run it again "
                "for the rest."
            ) from None


def _most_chains(tasks: "list[Task]") -> int:
    asked = [step.arguments.get("chains") for task in tasks for step in task.steps]
    counts = [count for count in asked if isinstance(count, int) and count > 0]
    return max(counts, default=CPU_CHAINS)


def _publish(done: "Batch") -> None:
    from surveyjax.io.write.data_files import write_frame
    from surveyjax.workflow.batches.result import FailedTaskWarning

    for name, table in {"results": done.table, "tasks": done.tasks.reset_index()}.items():
        write_frame(table, done.output / f"{name}.csv")
    shortfalls, log = done._shortfalls(), Log()
    if "failed" in shortfalls:
        first = done.failures["error"].iloc[0]
        log.warn(FailedTaskWarning, f"{shortfalls['failed']} The first error: {first}")
    if "not converged" in shortfalls:
        log.warn(ConvergenceWarning, shortfalls["not converged"])
