"""Downloads, from a server of the test's own."""

import base64
import gzip
import hashlib
import http.server
import ssl
import threading
import traceback
from pathlib import Path
from urllib.parse import unquote

import pytest
import trustme

from jaxepi._data import DataFile, describe, read_series
from jaxepi._errors import InputError, JaxepiWarning
from jaxepi._studies.sources import Column, Sources

TABLE = b"date,cases\n2020-03-01,5\n2020-03-02,1025\n"
NO_LENGTH = {"Content-Length": None}


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        page = self.server.pages.get(unquote(self.path.partition("?")[0]), (404, {}, b"No."))
        status, headers, body = page(self.headers) if callable(page) else page
        self.server.asked.append(self.path)
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            if value is not None:
                self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """An https server on the loopback address, with a certificate that only this test trusts."""
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(tmp_path / "ca.pem"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("JAXEPI_CACHE", str(tmp_path / "cache"))
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        server.asked, server.pages = [], {"/t": (200, {}, TABLE)}
        server.address = f"https://127.0.0.1:{server.server_port}/t"
        server.read = lambda: list(read_series(server.address, "cases", max_mb=1))
        server.secret = server.address.replace("//", "//hush1:hush2@") + "?token=hush3"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_every_read_gives_the_present_file_and_nothing_is_kept(server, tmp_path):
    def page(date, body):
        unchanged = (304, {}, b"")
        return lambda asked: unchanged if asked["If-Modified-Since"] else (200, {"Last-Modified": date}, body)

    server.pages = {
        "/t": (302, {"Location": "/new"}, b""),
        "/new": page("Mon, 23 Mar 2020 00:00:00 GMT", TABLE + b"2020-03-03,9\n"),
        "/old": page("Mon, 16 Mar 2020 00:00:00 GMT", TABLE),
    }
    assert server.read() == [5, 1025, 9]
    server.pages["/t"] = (302, {"Location": "/old"}, b"")
    assert server.read() == [5, 1025]
    assert DataFile(server.address).sha256 == hashlib.sha256(TABLE).hexdigest()
    assert [path.name for path in tmp_path.iterdir()] == ["ca.pem"]


BAD = {
    "404": (404, {}, TABLE),
    "202": (202, {}, TABLE[:-16]),
    "206": (206, {}, TABLE[:-3]),
    "503": (503, {}, b"Later."),
    "empty": (200, {}, b""),
    "download failed": (200, {"Content-Length": 100}, TABLE),
    "web page": (200, {}, b"\n<!-- maintenance --><body>Back at 10</body>"),
    "cut short": (200, NO_LENGTH, gzip.compress(TABLE)[:-12]),
    "more than 1 MB": (200, {}, TABLE * 50_000),
    "Redirects": (302, {"Location": "/t"}, b""),
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_reply_is_an_error_that_shows_no_secret(server, message):
    assert server.read() == [5, 1025]
    server.pages["/t"] = BAD[message]
    with pytest.raises(InputError, match=message) as error:
        read_series(server.secret, "cases", max_mb=1)
    assert str(error.value).startswith(f"{server.address}: ")
    assert "hush" not in "".join(traceback.format_exception(error.value))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_a_cut_last_row_is_noticed(server, encoding):
    text = "\ufeff" + TABLE.decode()
    server.pages["/t"] = (200, NO_LENGTH, text[:-3].encode(encoding))
    with pytest.raises(InputError, match="may be cut short"):
        server.read()
    for page in [(200, NO_LENGTH, text.encode(encoding)), (200, {}, text[:-1].encode(encoding))]:
        server.pages["/t"] = page
        assert server.read() == [5, 1025]


def test_secrets_reach_the_server_and_nothing_else(server, tmp_path):
    login = "Basic " + base64.b64encode(b"hush1:hush2").decode()
    page = TABLE.replace(b",5", b",-5")
    server.pages["/t"] = lambda asked: (200 if asked["Authorization"] == login else 401, {}, page)
    assert describe(server.secret)["file"] == [server.address]
    sources = Sources({"source": "x.csv", "other": {"source": "y.csv"}}, tmp_path, [server.secret])
    with pytest.warns(JaxepiWarning, match=f"^{server.address}, 'cases': Kept 1 negative"):
        assert list(sources.read(Column())) == [-5, 1025]
    assert server.asked[-1] == "/t?token=hush3"
    assert sources.used()["main"]["source"] == server.address
    assert sources.resolved() == {"source": server.address, "other": {"source": "y.csv"}}
    assert Sources({}, tmp_path, [server.secret]).unused_overrides() == [server.address]
    with pytest.raises(InputError, match=f"--data mian={server.address}\\. "):
        Sources({}, tmp_path, [f"mian={server.secret}"])


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("https://name:secret@host/x.csv?token=t#f", "https://host/x.csv"),
        ("https://me@home:p@ss@host:8/x.csv?to=a@b&key=k", "https://host:8/x.csv"),
        ("https://name:se/cr?et@host/x.csv;session=s", "https://host/x.csv"),
        ("https:/name:secret@host/x.csv?token=t", "https:/host/x.csv"),
        ("https://host:8/owner/repo@main/x.csv", "https://host:8/owner/repo@main/x.csv"),
        ("data/what?.csv", "data/what?.csv"),
        ("~/x.csv", "~/x.csv"),
        ("/home/me/x.csv", "x.csv"),
        ("C:\\Users\\me\\x.csv", "x.csv"),
    ],
)
def test_what_a_source_is_called(given, shown):
    assert DataFile(given).name == shown


def test_no_error_shows_a_folder_that_was_not_typed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for source in ("absent.csv", "~/absent.csv"):
        with pytest.raises(InputError, match=f"^{source}: There is no such file.$"):
            Sources({"source": source}, Path()).read(Column())


def test_redirects_carry_cookies_and_names_in_any_language(server):
    server.pages = {
        "/t": (302, {"Location": "/año".encode().decode("latin-1"), "Set-Cookie": "pass=1"}, b"Moved."),
        "/año": lambda headers: (200 if headers["Cookie"] == "pass=1" else 403, {}, TABLE),
    }
    assert server.read() == [5, 1025]


def test_a_redirect_may_not_leave_https(server):
    server.pages["/t"] = (302, {"Location": server.secret.replace("https", "ftp")}, b"")
    with pytest.raises(InputError, match=r"ftp://127.0.0.1:\d+/t is not an https"):
        server.read()


def test_an_untrusted_certificate_is_refused(server, tmp_path):
    trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
    with pytest.raises(InputError, match="CERTIFICATE_VERIFY_FAILED") as error:
        read_series(server.secret)
    assert "hush" not in str(error.value)
