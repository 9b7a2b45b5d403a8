import contextlib
import gc
import json
import os
import shutil
import signal
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from jaxepi._cli import main  # importing jaxepi turns on float64, before any test imports JAX

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Ray reads this once, as it is imported, which collecting the doctests does. It makes Ray use loopback on any
# system, and not find its own address by a socket to a public one.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"

# Only .ci/gpu lets the tests see a GPU.
os.environ.setdefault("JAX_PLATFORMS", "cpu")

ROOT = Path(__file__).resolve().parents[1]


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, and the tests that send it would then never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # Tracing makes millions of small objects, and frequent collections would walk them again and again.
    gc.set_threshold(100_000, 20, 100)
    # Compiling is most of the suite's time, and many tests and workers compile the same programs.
    if hasattr(config, "cache"):
        import jax

        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data sets, which are read in place and never committed."""
    folder = Path(os.environ.get("JAXEPI_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no public data at {folder}; set JAXEPI_DATA to the folder that holds them")
    return folder


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Each compiled kernel holds memory maps, of which Linux allows a process about 65,000."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        import jax

        jax.clear_caches()
        gc.collect()


@pytest.fixture
def stand_in():
    """Gives JAX some GPUs that are none, and returns their driver."""
    pytest.importorskip("cuda.bindings.driver")
    from kernels.stand_in import standing_in

    with contextlib.ExitStack() as stack:
        yield lambda **options: stack.enter_context(standing_in(**options))


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    """A CUDA device that JAX has in view."""
    import jax

    if request.param == "stand-in":
        return request.getfixturevalue("stand_in")().devices[0]
    if jax.default_backend() != "gpu":
        pytest.skip("JAX sees no GPU; on a machine with one, run .ci/gpu")
    return jax.local_devices()[0]


@pytest.fixture(scope="session")
def unbroken():
    from running.sweeps import sweep

    return sweep()


def _not_strict(constant):
    raise AssertionError(f"{constant} is not JSON")


@dataclass
class Ended:
    status: int
    out: str
    err: str
    folder: Path

    @property
    def result(self):
        assert self.status == 0, self.err
        return json.loads((self.folder / "result.json").read_text(), parse_constant=_not_strict)

    @property
    def page(self):
        assert self.status == 0, self.err
        return (self.folder / "report.html").read_text("utf-8")

    def table(self, name):
        import pandas as pd

        assert self.status == 0, self.err
        return pd.read_csv(self.folder / f"{name}.csv")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, in this process, so that one compilation serves many tests."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXEPI_CACHE", str(tmp_path / "cache"))
    import jax  # noqa: F401  (once JAX is loaded, the command line leaves its settings alone)

    def run(*arguments):
        status = main([str(each) for each in arguments])
        return Ended(status, *capsys.readouterr(), tmp_path / "out")

    return run


@pytest.fixture
def study(cli):
    """Saves a study, and runs a verb on it into `out`, which is first cleared of another verb's result."""
    verbs = []

    def run(verb, text, *flags):
        if verbs and verbs[-1] != verb:
            shutil.rmtree("out", ignore_errors=True)
        verbs.append(verb)
        Path("study.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return cli(verb, "study.toml", "--out", "out", *flags)

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a short command's time, and tests of numbers do not look at it."""
    monkeypatch.setattr("jaxepi._reports.page.picture", lambda figure: "data:,")
