"""What importing epijax costs a user's own JAX code."""

import json
import os
import subprocess
import sys

from benchmarks.harness import Figure, duration

ROUNDS = 3
LOOP = """
import json, time, jax, jax.numpy as jnp
jax.config.update("jax_enable_x64", True)
loop = jax.jit(lambda x, w: jax.lax.fori_loop(0, 50, lambda _, x: jnp.tanh(x.T @ w), x))
found = {}
for precision in ("float32", "float64"):
    x, w = jax.random.normal(jax.random.key(0), (2, 256, 256), precision) / 16
    times = []
    for _ in range(20):
        start = time.perf_counter()
        loop(x, w).block_until_ready()
        times.append(time.perf_counter() - start)
    found[precision] = min(times)
print(json.dumps(found))
"""


def times_after(code):
    plain = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, "-c", code + LOOP]
    return json.loads(subprocess.run(command, env=plain, check=True, capture_output=True).stdout)


def measure():
    runs = [(times_after("import epijax"), times_after("")) for _ in range(ROUNDS)]
    for precision in runs[0][0]:
        after, alone = (min(x[precision] for x in own) for own in zip(*runs, strict=True))
        yield Figure(
            f"a user's loop over tanh(x.T @ w), 256 x 256 in {precision}: time after the import",
            after / alone,
            "x",
            at_most=1.2,
            detail=f"after `import epijax` {duration(after)}, without {duration(alone)}",
        )
