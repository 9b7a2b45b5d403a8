"""What only a process of its own can show."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from studies.samples import FIT, SIR, SWEEP, cases

import jaxepi
from jaxepi._cli import process
from jaxepi._kernels import cache


def python(*arguments, folder, **settings):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        env=inherited | {"JAXEPI_CACHE": str(folder / "cache")} | settings,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def printed_and_imported(command, folder):
    running = python(
        "-X", "importtime", "-m", "jaxepi", *command.split(), folder=folder, PYTHONIOENCODING="ascii"
    )
    out, imports = running.communicate(timeout=120)
    assert running.returncode == 0
    return out, {line.rpartition("|")[2].strip() for line in imports.splitlines()}


@pytest.mark.parametrize(
    ("command", "words"),
    [("--help", "simulate"), ("--version", jaxepi.__version__), ("fit -h", "--data"), ("data c.csv", "utf")],
)
def test_these_import_no_jax(tmp_path, command, words):
    (tmp_path / "c.csv").write_text("date,число\n2020-03-01,1\n2020-03-02,2\n", "utf-8")
    out, loaded = printed_and_imported(command, tmp_path)
    assert words.lower() in out.lower()
    assert "cyclopts" in loaded and not loaded & {"jax", "matplotlib"}


@pytest.mark.parametrize("verb", ["fit", "sweep"])
def test_a_model_that_is_not_stiff_imports_no_diffrax(tmp_path, verb):
    (tmp_path / "s.toml").write_text(SIR + SWEEP + FIT)
    cases().to_csv(tmp_path / "cases.csv")
    _, loaded = printed_and_imported(f"{verb} s.toml --out out", tmp_path)
    assert "jax" in loaded and not loaded & {"diffrax", "equinox"}


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGINT for another process")
@pytest.mark.parametrize("kernels", ["1", "0"])
def test_ctrl_c_ends_a_long_sweep(tmp_path, kernels):
    levels = "{ from = 0.1, to = 1, count = 3000 }"
    long = SIR.replace("42", "20_000") + SWEEP.replace("[0.3, 0.5]", f"{levels}\ngamma = {levels}")
    (tmp_path / "s.toml").write_text(long)
    # A shell starts background jobs with SIGINT ignored, and their children inherit that.
    start = (
        "import logging, signal as s, sys, jaxepi._cli as c; s.signal(2, s.default_int_handler); "
        "log = logging.getLogger('jaxepi'); log.setLevel('INFO'); "
        "log.addHandler(logging.StreamHandler(sys.stdout)); "
        "sys.exit(c.main())"
    )
    running = python("-uc", start, "sweep", "s.toml", "--out", "out", folder=tmp_path, JAXEPI_KERNELS=kernels)
    try:
        assert running.stdout.readline().startswith("Running on")
        while (
            kernels == "0" and running.poll() is None and not any(tmp_path.glob("cache/compiled/*operation*"))
        ):
            time.sleep(0.1)
        running.send_signal(signal.SIGINT)
        _, err = running.communicate(timeout=120)
    finally:
        running.kill()
    assert running.returncode == 130 and err.startswith("Stopped") and err.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_a_reader_that_has_left_is_no_failure_of_the_work(tmp_path):
    (tmp_path / "c.csv").write_text("date,cases\n2020-03-01,1\n2020-03-02,2\n")
    running = python("-m", "jaxepi", "data", "c.csv", folder=tmp_path)
    running.stdout.close()
    assert running.stderr.read() == "" and running.wait(120) == 141


@pytest.fixture
def settings_before_jax(monkeypatch, tmp_path):
    monkeypatch.setattr(process, "sys", type("Fresh", (), {"modules": {}}))
    monkeypatch.setattr(os, "environ", {"JAXEPI_CACHE": str(tmp_path / "cache")})
    monkeypatch.setattr(cache, "folder", None)
    return os.environ


def test_the_cache_is_turned_on_and_stays_put(settings_before_jax, monkeypatch, tmp_path):
    settings_before_jax["JAXEPI_CACHE"] = "relative"
    monkeypatch.chdir(tmp_path)
    process.keep_compiled_code()
    monkeypatch.chdir("relative")
    assert Path(settings_before_jax["JAX_COMPILATION_CACHE_DIR"]).is_dir()
    assert settings_before_jax["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] == "0"


def test_the_users_own_cache_settings_stand(settings_before_jax):
    settings_before_jax |= {
        "JAX_COMPILATION_CACHE_DIR": "x",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "9",
    }
    before = dict(settings_before_jax)
    process.keep_compiled_code()
    assert settings_before_jax == before


def test_a_cache_that_cannot_be_made_is_done_without(settings_before_jax, tmp_path):
    (tmp_path / "cache").write_text("a file")
    process.keep_compiled_code()
    assert not any(name.startswith("JAX_") for name in settings_before_jax)


def test_a_cache_that_others_can_write_to_is_not_used(settings_before_jax, tmp_path):
    (tmp_path / "cache" / "compiled").mkdir(parents=True)
    (tmp_path / "cache" / "compiled").chmod(0o777)
    process.keep_compiled_code()
    assert cache.folder is None and "JAX_COMPILATION_CACHE_DIR" not in settings_before_jax
