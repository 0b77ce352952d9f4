"""Run benchmarks, each in a new process, and write their page.

A name is a benchmark such as scaling.acceptance, a folder such as scaling, "timings", "studies" or
"all". Arguments after "--" go to the benchmark. Without a name, only the page is written.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.catalogue import BENCHMARKS, Benchmark, choose
from benchmarks.harness import MEASURED, ROOT, available, why_no_gpu
from benchmarks.page import PAGE, write_page


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--list", action="store_true", help="list the benchmarks")
    parser.add_argument("--quick", action="store_true", help="check at tiny sizes that they run")
    parser.add_argument("--device", choices=["cpu", "gpu"], help="by default, JAX's")
    parser.add_argument("--repeats", type=int, help="of each timing (3)")
    parser.add_argument("--output", type=Path, help="a folder to use in place of the docs")
    cut = arguments.index("--") if "--" in arguments else len(arguments)
    options = parser.parse_args(arguments[:cut])
    options.passed = arguments[cut + 1 :]
    try:
        options.chosen = choose(options.names or ["all"] * options.quick)
        if options.device:
            from samplers.devices import find_device

            find_device(options.device)
    except ValueError as error:
        parser.error(str(error))
    for each in options.chosen:  # among many it is skipped, but asked for by name it must run
        if {each.name, each.folder} & {*options.names} and (reason := why_not_here(each, options)):
            parser.error(f"{each.name}: {reason}")
    if options.passed and len(options.chosen) != 1:
        parser.error("arguments after -- need exactly one benchmark")
    if options.repeats is not None and options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if options.quick and not options.output:  # tiny runs must never replace the docs' figures
        options.output = ROOT / "quick-results"
    return options


def why_not_here(benchmark: Benchmark, options: argparse.Namespace) -> str | None:
    """Why a benchmark that needs a GPU cannot run."""
    if options.quick and benchmark.needs_gpu and options.device == "gpu":
        return "its quick form is a dry run on the CPU. Leave out --quick or --device."
    if options.quick or not benchmark.needs_gpu:
        return None
    return "it needs a GPU. Leave out --device cpu." if options.device == "cpu" else why_no_gpu()


def environment(options: argparse.Namespace, results: Path) -> dict[str, str]:
    settings = {"BENCHMARK_RESULTS": str(results), "BENCHMARK_QUICK": "1" * options.quick}
    if options.repeats:
        settings["BENCHMARK_REPEATS"] = str(options.repeats)
    if options.device == "cpu":
        settings["JAX_PLATFORMS"] = "cpu"
    elif options.device == "gpu":
        # A benchmark and its child process share the GPU, so neither may take all its memory.
        settings |= {"JAX_PLATFORMS": "", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    return os.environ | {"MPLBACKEND": "agg"} | settings


def run(benchmark: Benchmark, options: argparse.Namespace, results: Path) -> str:
    """How it went, in a few words."""
    if options.quick and benchmark.quick is None:
        return "skipped: it has no quick form"
    if reason := why_not_here(benchmark, options):
        return f"skipped: {reason}"
    print(f"\n=== {benchmark.name}", flush=True)
    if not available(*benchmark.needs):
        return f"skipped: it needs {', '.join(map(str, benchmark.needs))}"
    arguments = options.passed or (benchmark.quick.split() if options.quick else [])
    began = time.perf_counter()
    status = subprocess.call(
        [sys.executable, "-m", f"benchmarks.{benchmark.name}", *arguments],
        cwd=ROOT,
        env=environment(options, results) | benchmark.environment,
    )
    return f"{'FAILED' if status else 'done'} in {time.perf_counter() - began:.0f} s"


def main(arguments: list[str]) -> int:
    options, width = parse(arguments), max(len(each.name) for each in BENCHMARKS)
    if options.list:
        for each in BENCHMARKS:
            print(f"{each.name:{width}}  {'study ' if each.page else 'timing'}  {each.subject}")
        return 0
    results = options.output.absolute() if options.output else MEASURED
    results.mkdir(parents=True, exist_ok=True)
    outcomes = {each.name: run(each, options, results) for each in options.chosen}
    page = results / PAGE.name if options.output else PAGE
    write_page(results, page)
    lines = [f"{name:{width}}  {outcome}" for name, outcome in outcomes.items()]
    print("", *lines, f"The page is {page}", sep="\n")
    return int(any(outcome.startswith("FAILED") for outcome in outcomes.values()))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
