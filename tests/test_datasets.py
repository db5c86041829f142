"""Public data is found, or fetched once from a local stand-in for its host, or asked for."""

import hashlib
import http.server
import threading

import pytest

import qlib
from qlib import datasets

SAMPLE = b"arrival,start,end\n1.5,2.5,3.5\n2.25,3.5,5.0\n"


@pytest.fixture
def host(tmp_path, monkeypatch):
    """A server on this machine that holds `content` at every path, and lists the paths `asked`."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            self.send_response(200 if server.content else 404)
            self.end_headers()
            self.wfile.write(server.content)

    server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
    server.asked, server.content = [], SAMPLE
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    stand_in = datasets._SETS["bank"]._replace(sha256=hashlib.sha256(SAMPLE).hexdigest())
    monkeypatch.setitem(datasets._SETS, "bank", stand_in)
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("QLIB_DATA", str(tmp_path))
    monkeypatch.setenv("QLIB_DATA_MIRROR", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield server
    server.shutdown()
    server.server_close()


def test_a_data_set_is_downloaded_once_and_carries_its_credit(host):
    logs = [datasets.load("bank") for _ in range(2)]
    assert [list(log["end"]) for log in logs] == [[3.5, 5.0]] * 2
    assert host.asked == [f"/{datasets._SETS['bank'].address}"]
    assert "Technion" in logs[0].attrs["credit"] and "Free to use" in logs[0].attrs["credit"]


def test_the_users_own_copy_comes_first(host, tmp_path):
    (tmp_path / "bank").mkdir()
    (tmp_path / "bank" / "january.txt").write_bytes(SAMPLE + b"6.0,6.0,7.5\n")
    assert len(datasets.load("bank")) == 3 and host.asked == []


def test_a_wrong_download_is_not_kept(host, tmp_path):
    host.content = SAMPLE + b"9,9,9\n"
    with pytest.raises(qlib.QlibError, match="does not match the checksum"):
        datasets.load("bank")
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == []


@pytest.mark.parametrize("trouble", ["no such file", "no server"])
def test_without_the_network_it_says_what_to_fetch_and_where_to_put_it(host, trouble):
    host.content = b""
    if trouble == "no server":
        host.shutdown()
        host.server_close()
    with pytest.raises(
        qlib.QlibError, match=r"Fetch http\S+january.txt .* bank/january.txt .*QLIB"
    ):
        datasets.load("bank")


def test_a_set_with_no_download_or_no_such_name_is_explained(host):
    with pytest.raises(qlib.QlibError, match=r"fpp3.*us-bank/calls.csv"):
        datasets.load("us-bank")
    with pytest.raises(qlib.QlibError, match="Did you mean 'clinic'"):
        datasets.load("clinc")


@pytest.mark.parametrize("name", datasets.names())
def test_every_public_set_loads(name, public_data):
    assert len(datasets.load(name)) > 400
