"""Process-wide settings, each in a process of its own."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from epijax.runtime.setup import cores

REPORT = """
import json, os, jax
from epijax.runtime.setup import keep_compilations
keep_compilations()
print(json.dumps({
    "float": jax.dtypes.canonicalize_dtype(float).name,
    "devices": jax.local_device_count("cpu"),
    "flags": os.environ.get("XLA_FLAGS", ""),
    "cache": jax.config.jax_compilation_cache_dir,
}))
"""


def settings_after(code, **variables):
    inherited = {
        k: v
        for k, v in os.environ.items()
        if not k.startswith(("JAX_", "XLA_", "EPIJAX_SETUP", "_EPIJAX"))
    }
    done = subprocess.run(
        [sys.executable, "-c", code + REPORT],
        env=inherited | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_import_sets_up_jax_and_keeps_other_flags(tmp_path):
    own = "--xla_cpu_enable_fast_math=false"
    found = settings_after("import epijax", XLA_FLAGS=own, EPIJAX_CACHE_DIR=str(tmp_path))
    assert (found["float"], found["devices"]) == ("float64", min(cores(), 64))
    assert found["flags"].startswith(own)
    assert "small_while_loop" in found["flags"]
    assert found["cache"].startswith(str(tmp_path))


@pytest.mark.long
def test_opting_out_changes_nothing():
    found = settings_after("import epijax", EPIJAX_SETUP="0")
    assert found == {"float": "float32", "devices": 1, "flags": "", "cache": None}


@pytest.mark.long
def test_a_users_own_settings_stand(tmp_path):
    flags = (
        "--xla_force_host_platform_device_count=3 "
        "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=64"
    )
    found = settings_after(
        "import epijax",
        JAX_ENABLE_X64="0",
        XLA_FLAGS=flags,
        JAX_COMPILATION_CACHE_DIR=str(tmp_path),
    )
    assert found == {"float": "float32", "devices": 3, "flags": flags, "cache": str(tmp_path)}


@pytest.mark.long
@pytest.mark.parametrize(
    "request_",
    [
        "import numpyro; numpyro.set_host_device_count(5)",
        "import jax; jax.config.update('jax_num_cpu_devices', 5)",
        "import os; os.environ['XLA_FLAGS'] += ' --xla_force_host_platform_device_count=5'",
    ],
)
def test_a_later_request_for_devices_is_honoured(request_):
    everything = "import epijax; from epijax import *; from epijax.models import *"
    assert settings_after(f"{everything}; {request_}")["devices"] == 5


@pytest.mark.long
def test_a_child_process_counts_its_own_cores():
    parents = "--xla_force_host_platform_device_count=63"
    found = settings_after("import epijax", XLA_FLAGS=parents, _EPIJAX_XLA_FLAGS=parents)
    assert found["devices"] == min(cores(), 64)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_small_loops_are_compiled_whole_and_a_users_large_products_are_not(precision):
    def is_whole(step, size):
        start = jnp.ones((size, size), precision)
        loop = jax.jit(lambda x, w: jax.lax.fori_loop(0, 50, lambda _, x: step(x, w), x))
        return "xla_cpu_small_call" in loop.lower(start, start).compile().as_text()

    assert is_whole(lambda x, w: jnp.tanh(x * w), 32)
    assert not is_whole(lambda x, w: jnp.tanh(x.T @ w), 256)


@pytest.mark.long
def test_import_after_jax_has_started_still_gives_float64():
    found = settings_after("import jax; jax.devices(); import epijax")
    assert (found["float"], found["devices"]) == ("float64", 1)


EDITED = """
import epijax
epijax.keep_compilations()
class Growth(epijax.DailyModel):
    def initial(self):
        return {{"infected": 1.0}}
    def step(self, t, state):
        return {{"infected": {factor} * state["infected"]}}
assert epijax.simulate(Growth(days=3))["infected"][-1] == {factor} ** 2
"""


@pytest.mark.long
def test_the_cache_never_serves_the_program_of_an_edited_model(tmp_path):
    for factor in (2, 3):
        settings_after(EDITED.format(factor=factor), EPIJAX_CACHE_DIR=str(tmp_path))
        assert any((tmp_path / "compiled").glob("jit__simulate*"))
