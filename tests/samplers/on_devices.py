"""Run by `test_devices` in a new process, since JAX fixes its devices when it starts."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import samplers
from samplers import runner
from samplers.hardware import compute_on
from samplers.parallel import spread

Y = np.random.default_rng(0).normal(3, 2, 400)


def logdensity(x, y):
    return -jnp.sum(((y - x[0]) * jnp.exp(-x[1])) ** 2 / 2 + x[1])


@jax.jit
def resampled_means(y, numbers):
    return jax.vmap(lambda number: jax.random.choice(jax.random.key(number), y, y.shape).mean())(
        numbers
    )


def work():
    run = samplers.sample(logdensity, np.ones(2), data=Y, chains=5, warmup=100, draws=300)
    with compute_on():
        return {
            "draws": run.draws,
            "sd": run.sd,
            "means": spread(resampled_means, (Y,), np.arange(7)),
        }


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 3)
    jax.config.update("jax_platforms", "cpu")
    run_chunk, used = runner.run_chunk, set()

    def watched(*arguments):
        # On fake devices only moves between them can be seen: a state must stay where it is.
        with jax.transfer_guard_device_to_device("disallow_explicit"):
            found = run_chunk(*arguments)
        leaves = jax.tree.leaves((arguments[2], arguments[4], found))
        (device,) = {leaf.device for leaf in leaves}
        used.add(device.id)
        return found

    watched.lower, runner.run_chunk = run_chunk.lower, watched
    found, on_all = work(), sorted(used)
    used.clear()
    with jax.default_device(jax.devices()[2]):
        samplers.sample(logdensity, np.ones(2), data=Y, chains=2, warmup=0, draws=8, device="cpu")
    np.savez(sys.argv[1], **found, on_all=on_all, on_chosen=sorted(used))
