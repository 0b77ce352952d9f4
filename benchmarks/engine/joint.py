"""What a MALA step on the joint path costs, and what float32 and a second core save."""

import dataclasses
from contextlib import suppress
from unittest import mock

import jax
import numpy as np
import pandas as pd

import surveyjax as sj
from benchmarks.engine.clocks import time_in_turn
from benchmarks.harness import QUICK, record, spread
from samplers import api, runner
from samplers.hardware import LOOP_COMPILE, compute_on
from samplers.kernels.metropolis import noise
from samplers.runner import Chains

STEPS = 5 if QUICK else 60
COLLAPSED = {"regressors": "log(income)", "sampler": "mala"}
JOINT = {"model": "smith-tonetti", "path": "joint", "sampler": "mala"}


def chains_of_impute(**options) -> Chains:
    """The chains that `impute` starts, before their warm-up."""
    surveys = sj.simulate_surveys(**{"donor_rows": 500, "recipient_rows": 700} if QUICK else {})
    terms = {"outcome": "log(ndur)", "proxies": "log(food)", "controls": surveys.controls}
    stopped = mock.patch.object(api, "tune_step_size", side_effect=InterruptedError)
    with stopped as tune_step_size, suppress(InterruptedError):
        sj.impute(surveys.donor, surveys.recipient, **terms, **options)
    return tune_step_size.call_args.args[0]


def repeated(function):
    """`function(number, position, data)` in a compiled loop, each result feeding the next call."""

    def loop(position, data):
        return jax.lax.fori_loop(0, STEPS, lambda k, z: function(k, z, data), position)

    return jax.jit(loop, compiler_options=LOOP_COMPILE)


def parts_of_a_step() -> None:
    chains = chains_of_impute(**JOINT, chains=1)
    transition, position = chains.transition, chains.carry.state.position[0]
    gradient = repeated(lambda k, z, data: z + 1e-9 * jax.grad(transition)(z, data))
    normals = repeated(lambda k, z, data: z + noise(jax.random.key(k), z)[0])
    narrow = Chains(
        transition := dataclasses.replace(transition, in_float32=True),
        *transition.in_precision(chains.data, position[None]),
        chains.step_size,
        seed=0,
        adapt_until=0,
    )
    times = time_in_turn(
        {
            "Gradient": lambda: gradient(position, chains.data),
            "Random numbers": lambda: normals(position, None),
            "Whole step": lambda: chains.advance(STEPS),
            "Whole step in float32": lambda: narrow.advance(STEPS),
        }
    )
    wall, cpu = np.add(times["Gradient"], times["Random numbers"])
    rows = [
        {
            "Part": name,
            "µs": spread(found.wall / STEPS * 1e6, 0),
            "Over gradient plus random numbers": spread(found.wall / wall),
            "In CPU time": spread(found.cpu / cpu),
        }
        for name, found in times.items()
    ]
    record(
        "engine.joint",
        pd.DataFrame(rows),
        title="The parts of a joint MALA step",
        method=f"One chain of the paper's model on the joint path, with {len(position):,} "
        "unknowns, after compilation. The gradient is that of the density that the kernel sees, "
        "in standardised latent values.",
    )


def cores() -> None:
    rows = []
    cases = {"Collapsed": (COLLAPSED, 20 * STEPS), "Joint": (JOINT, STEPS // 2)}
    for name, (options, steps) in cases.items():
        lanes = chains_of_impute(**options)
        with mock.patch.object(runner, "LIGHT_BELOW", np.inf):
            single = Chains.resume(lanes.pause()[0], lanes.data)
        work = {"lanes": lanes, "single": single}
        times = time_in_turn({k: lambda c=c, n=steps: c.advance(n) for k, c in work.items()})
        rows.append(
            {
                "Path": name,
                "One vmap, µs": np.median(times["single"].wall) / steps * 1e6,
                "Lanes, µs": np.median(times["lanes"].wall) / steps * 1e6,
                "Speed": spread(times["single"].wall / times["lanes"].wall),
                "In CPU time": spread(times["single"].cpu / times["lanes"].cpu),
            }
        )
    record(
        "engine.cores",
        pd.DataFrame(rows),
        title="Chains over the CPU's cores",
        method="One MALA iteration of the four chains of `impute` at the paper's size, after "
        "compilation: a thread for each chain, as is the default, against one `vmap` over them.",
        digits=0,
    )


if __name__ == "__main__":
    with compute_on():
        parts_of_a_step()
        if not QUICK:
            cores()
