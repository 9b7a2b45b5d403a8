"""No password, token or absolute path is shown in a warning, or stored with a result."""

import base64
import functools
import html
import http.server
import threading
import tomllib
from pathlib import Path

import pytest
from studies.samples import FIT, SIR, SWEEP, cases, drawn_texts

from jaxepi._studies.redaction import redacted_prose, redacted_toml, redacted_value

SECRETS = ("alice", "hunter2", "t0ken", "Private Folder")
OWN = """import warnings
import jaxepi as je
model = je.models.sir
warnings.warn(f"Loaded from {je.__file__}")
def seeds(p):
    return 10.0
"""
TABLES = """
[forecast]
horizon = 3
n = 50
[ensemble]
runs = 2
"""


@pytest.fixture
def address(tmp_path):
    """A file of cases that is served only to those who give the password and the token."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            login = f"Basic {base64.b64encode(b'alice:hunter2').decode()}"
            if self.headers["Authorization"] == login and self.path.endswith("?key=t0ken.1"):
                return super().do_GET()
            return self.send_error(403)

        def log_message(self, *_):
            pass

    cases().round().to_csv(tmp_path / "cases.csv")
    with http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://alice:hunter2@127.0.0.1:{server.server_port}/cases.csv?key=t0ken.1"
        server.shutdown()


def leaks(ended, tmp_path, *others):
    assert ended.status == 0, ended.err
    files = [path for folder in (ended.folder, *others) for path in folder.rglob("*") if path.is_file()]
    texts = {path.name: html.unescape(path.read_text("utf-8", "replace")) for path in files}
    texts |= {"warnings": ended.err, "summary": ended.out.partition("Report: ")[0]}
    texts["figures"] = " ".join(drawn_texts(ended.page))
    private = (*SECRETS, str(tmp_path), str(Path(__file__).parents[2] / "jaxepi"))
    return [(name, secret) for name, text in texts.items() for secret in private if secret in text]


@pytest.mark.parametrize("verb", ["fit", "forecast", "simulate", "sweep", "ensemble"])
def test_nothing_private_is_passed_on(cli, address, tmp_path, verb):
    home = tmp_path / "Private Folder"
    home.mkdir()
    (home / "own.py").write_text(OWN)
    text = SIR.replace('"sir"', f"'{home}/own.py:model'").replace("I = 10", f"I = '{home}/own.py:seeds'")
    text += SWEEP + FIT.replace("cases.csv", address).replace("initial.I = [1, 100]", "") + TABLES
    text += f"# From {address}, or {tmp_path}/cases.csv\n"
    for name in ("study.toml", "other.toml"):
        (home / name).write_text(f'description = "See {address}."\n{text}')
    flags = {
        "forecast": ["--against", home / "other.toml"],
        "simulate": ["--data", address],
        "sweep": ["--store", home / "runs.zarr"],
        "ensemble": ["--data", home / "unread.csv"],
    }
    ended = cli(verb, home / "study.toml", "--out", tmp_path / "out", *flags.get(verb, ()))
    assert leaks(ended, tmp_path, home / "runs.zarr") == []
    shown = address.replace("alice:hunter2@", "").partition("?")[0]
    assert ended.result["study"]["data"]["source"] == ("unread.csv" if verb == "ensemble" else shown)
    assert shown in ended.page
    assert ended.result["study"]["model"] == "own.py:model"


def test_files_named_on_the_command_line(cli, study, address, tmp_path, no_figures):
    poor = SIR + FIT.replace("[0.1, 1]", "[0.01, 0.02]")
    assert leaks(study("fit", poor, "--data", address), tmp_path) == []
    assert leaks(study("fit", poor, "--data", tmp_path / "cases.csv"), tmp_path) == []
    Path("Private Folder").mkdir()
    Path("out").rename("Private Folder/fit")
    ended = study("simulate", poor, "--fitted", tmp_path / "Private Folder" / "fit")
    assert "a poor fit" in ended.err and leaks(ended, tmp_path) == []


def test_errors_show_no_credentials(cli, study, address):
    for ended in [
        study("fit", SIR + FIT, "--data", address + "wrong"),
        study("fit", SIR + f"[data]\nsource = {address}"),
        study("fit", SIR + FIT, "--data", f"tests={address}"),
        study("simulate", SIR, "--fitted", address),
        study("sweep", SIR + SWEEP, "--cluster", address),
        cli("fit", address),
        cli("data", address, "--column", "deaths"),
    ]:
        assert ended.status == 2 and not any(secret in ended.err for secret in SECRETS), ended.err


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("https://name:p@ss@host/x.csv?token=t#part", "https://host/x.csv"),
        ("https://name:p/s?s@host:8080/x.csv", "https://host:8080/x.csv"),
        ("https://token@host/my cases.csv?sig=a b", "https://host/my cases.csv"),
        ("name:secret@host:6379", "host:6379"),
        ("/home/Jo Smith/my cases.csv", "my cases.csv"),
        ("C:\\Users\\Jo Smith\\m.py:model", "m.py:model"),
        ("c:/Users/jo/x.csv", "x.csv"),
        ("\\\\server\\share\\x.csv", "x.csv"),
    ],
)
def test_a_place_keeps_its_name(given, shown):
    assert redacted_value(given) == shown


@pytest.mark.parametrize(
    "text",
    [
        "https://host:8080/gh/user/repo@main/x.csv",
        "../data/cases.csv",
        "%d/%m/%Y",
        "/",
        "0.2 /day, or 1/5; N/A/none, S / I / R; (a + b)/c/d",
        "Write to jo@example.org at 10:30. Why? See https://example.org/about.",
    ],
)
def test_ordinary_text_stays(text):
    assert redacted_value(text) == redacted_prose(text) == text


def test_the_copy_of_a_study_is_redacted_however_its_strings_are_written():
    text = (
        'a = "https://host/x.csv\\u003Ftoken=t"  # it\'s "/home/jo/x.csv"\n'
        'b = """https://name:\\\n   secret@host/x.csv"""\n'
        "c = ['C:\\Users\\jo\\x.csv', '''#1''', \"\"]\n"
    )
    shown = redacted_toml(text)
    assert tomllib.loads(shown) == {
        "a": "https://host/x.csv",
        "b": "https://host/x.csv",
        "c": ["x.csv", "#1", ""],
    }
    assert '# it\'s "x.csv"' in shown and "'''#1'''" in shown
