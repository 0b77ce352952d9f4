"""The subcommands and their exit statuses."""

import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

import surveyjax

BAD_INPUT, NOT_CONVERGED, TASKS_FAILED = 2, 3, 4

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
Output = Annotated[Path | None, typer.Option("--output", "-o", help="The folder to write to.")]


@app.callback(invoke_without_command=True)
def _root(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Imputation and estimation for household surveys."""
    if version:
        print(surveyjax.__version__)
        raise typer.Exit


@app.command()
def run(
    config: Annotated[Path, typer.Argument(help="A TOML file that names a job.")],
    output: Output = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace files already in the folder.")
    ] = False,
) -> None:
    """Run the job in a config and write its results, by default to CONFIG-results."""
    from surveyjax.workflow.command.running import run_config

    _prepare_process()
    if not run_config(config, output or Path(f"{config.stem}-results"), overwrite):
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def batch(
    config: Annotated[Path, typer.Argument(help="A TOML file with a job and a batch table.")],
    output: Output = None,
    workers: Annotated[
        int | None, typer.Option(help="How many to start or, with a scheduler, to wait for.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="A Dask scheduler's address, or its .json file.")
    ] = None,
) -> None:
    """Run a job over settings, groups or replications. A second run does what is missing."""
    from surveyjax.workflow.command.sweep import run_sweep

    _prepare_process()
    try:
        done = run_sweep(config, output, workers, scheduler)
    except ConnectionError as error:
        print(f"error: {error}", file=sys.stderr)
        raise typer.Exit(TASKS_FAILED) from None
    if not done.converged:
        raise typer.Exit(NOT_CONVERGED if done.failures.empty else TASKS_FAILED)


@app.command()
def demo(output: Output = None) -> None:
    """Impute spending between simulated surveys, and compare it with the truth."""
    from surveyjax.workflow.command.demo import run_demo

    _prepare_process()
    if not run_demo(output or Path("surveyjax-demo")):
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def devices() -> None:
    """Show the devices that JAX sees, and check the accuracy and speed of chains on them."""
    from surveyjax.workflow.command.devices import show_devices

    _prepare_process()
    if not show_devices():
        raise typer.Exit(NOT_CONVERGED)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):  # a narrow encoding must not lose a finished fit
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app()
    except surveyjax.DataError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT)


def _prepare_process() -> None:
    """Settings that suit a command but that a library must leave to its caller."""
    import jax

    from surveyjax.compat import replace_damaged_compilations
    from surveyjax.io.write.atomic import try_writing

    def show(message: Warning | str, *details: object, **more: object) -> None:
        print(f"warning: {message}", file=sys.stderr)

    warnings.showwarning = show
    os.environ.setdefault("MPLBACKEND", "agg")
    if jax.config.values["jax_compilation_cache_dir"] is None:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "surveyjax"
        with suppress(OSError):  # else JAX would warn of every program
            cache.mkdir(parents=True, exist_ok=True)
            try_writing(cache)
            jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    replace_damaged_compilations()
