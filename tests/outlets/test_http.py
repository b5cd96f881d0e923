"""The tree over HTTP, by value through the clients that people use, and what a server must refuse."""

import http.client
import io
import json
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit
from xml.etree import ElementTree

import anndata
import fsspec
import numpy as np
import obstore
import pytest
import tifffile
import xarray
import zarr
from numpy.testing import assert_array_equal

import msifs
from msifs.base import activity
from msifs.outlets.http import waiting
from msifs.readers.bruker.timstof import TsfReader
from tests import oracles
from tests.conftest import run
from tests.writers import imzml, ions, samples

HEIGHTS = np.random.default_rng(0).integers(100, 9000, (len(ions.PLACES), 3)).astype(float)
CUBE = HEIGHTS.T.reshape(3, ions.HEIGHT, ions.WIDTH)
TIC = "images/tic/s0/c/0/0/0"


def write(path, scale=1):
    return imzml.write(path, ions.centroids(ions.SPECIES[:3], HEIGHTS * scale))


def ask(url, method="GET", **headers):
    """Without a client's help, which would tidy the path."""
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc)
    try:
        connection.request(method, parts.path, headers=headers)
        response = connection.getresponse()
        return response.status, response.headers, response.read()
    finally:
        connection.close()


@pytest.fixture
def url(tmp_path):
    with msifs.open(write(tmp_path / "a b.imzML"), bins=50) as dataset, dataset.serve() as url:
        yield url


@pytest.mark.parametrize("client", ["fsspec", "obstore"])
def test_zarr_xarray_and_anndata(url, client):
    over = zarr.storage.ObjectStore(obstore.store.HTTPStore(url, client_options={"allow_http": True}), read_only=True)
    store = url if client == "fsspec" else over
    root = zarr.open_group(store, mode="r")
    assert {"images", "labels", "tables", "arrays", "ome"} <= set(root) and set(root["images"]) == {
        "ions",
        "peaks",
        "tic",
    }
    for path in "images/peaks/s0", "ome/peaks/s0":
        assert_array_equal(root[path][:], CUBE)
    assert_array_equal(root["images/ions/s0"][:].sum(0), CUBE.sum(0))
    assert_array_equal(oracles.array(store, f"query/{ions.SPECIES[1]}.zarr/s0")[0], CUBE[1])
    groups = {"tables/spectra": root["tables/spectra"], "anndata": zarr.open_group(store, path="anndata", mode="r")}
    for name in groups:
        assert_array_equal(oracles.dense(anndata.io.read_elem(groups[name]).X).sum(axis=1), HEIGHTS.sum(axis=1))
        if client == "fsspec":
            assert_array_equal(oracles.dense(anndata.read_zarr(f"{url}/{name}").X).sum(axis=1), HEIGHTS.sum(axis=1))
    assert_array_equal(xarray.open_zarr(store, group="arrays")["spectra"].sum("mz"), CUBE.sum(0))


def test_the_peaks_are_plain_ome_zarr(url):
    from ome_zarr_models.v05.image import Image

    group = zarr.open_group(f"{url}/ome/peaks", mode="r")
    assert Image.from_zarr(group).attributes.ome.version == "0.5"
    for channel, image in zip(group.attrs["ome"]["omero"]["channels"], CUBE, strict=True):
        assert channel.keys() == {"label", "color", "active", "window"} and channel["window"]["max"] == image.max()


def test_ranges_head_listings_and_webdav(url):
    whole = CUBE.sum(0).astype("<f4").tobytes()
    for text, part in ("4-11", whole[4:12]), ("300-", whole[300:]), ("-8", whole[-8:]), ("0-9999", whole):
        status, headers, body = ask(f"{url}/{TIC}", Range=f"bytes={text}")
        assert (status, body) == (206, part) and headers["Content-Range"].endswith(f"/{len(whole)}")
    assert ask(f"{url}/{TIC}", Range="bytes=9999-")[0] == 416
    status, headers, body = ask(f"{url}/{TIC}", "HEAD")
    assert (status, headers["Content-Length"], body) == (200, str(len(whole)), b"")
    assert fsspec.filesystem("http").find(f"{url}/images/tic/s0/") == [f"{url}/{TIC}", f"{url}/images/tic/s0/zarr.json"]
    listed = ElementTree.fromstring(ask(f"{url}/images/", "PROPFIND", Depth="1")[2])
    sizes = {
        each.findtext("{DAV:}href").rpartition("images/")[2]: each.findtext(".//{DAV:}getcontentlength")
        for each in listed
    }
    assert sizes == dict.fromkeys(["", "ions/", "peaks/", "tic/"]) | {
        "zarr.json": str(len(ask(f"{url}/images/zarr.json")[2]))
    }
    assert_array_equal(tifffile.imread(io.BytesIO(ask(f"{url}/query/{ions.SPECIES[0]}+-9ppm.tif")[2])), CUBE[0])


def test_only_the_token_opens_it_and_only_for_reading(url):
    origin, token, store = url.rsplit("/", 2)
    assert urlsplit(url).hostname == "127.0.0.1" and len(token) >= 32
    for wrong in "", token[:-1], token + "x", "%C3%A4%FF":
        status, headers, _ = ask(f"{origin}/{wrong}/{store}/{TIC}")
        assert status == 403 and "Access-Control-Allow-Origin" not in headers
    assert [ask(f"{url}/{TIC}", Host=host)[0] for host in ("elsewhere.example", "[", "localhost:9")] == [403, 403, 200]
    assert {ask(f"{url}/{TIC}", method)[0] for method in ("PUT", "DELETE", "MKCOL", "POST", "LOCK")} == {405}
    assert {ask(f"{url}/{path}")[0] for path in ("../page.js", "%2e%2e/x", "images%2f..%2fzarr.json")} == {400}
    for method, path, expected in ("OPTIONS", TIC, 200), ("GET", TIC, 200), ("GET", "absent", 404):
        status, headers, _ = ask(f"{url}/{path}", method, Origin="http://viewer.example")
        assert (status, headers["Access-Control-Allow-Origin"]) == (expected, "*")


def test_a_chunk_that_fails_is_never_zeros(url, tmp_path):
    cube = oracles.array(url, "images/ions/s0")
    (tmp_path / "a b.ibd").write_bytes(b"cut")
    status, _, body = ask(f"{url}/images/ions/s0/c/0/0/0")
    assert status == 500 and b"a b.ibd: was cut" in body
    with pytest.raises(Exception, match="500"):
        cube[:]


def test_a_study_and_imzml(tmp_path):
    from pyimzml.ImzMLParser import ImzMLParser

    for name, scale in ("größe", 1), ("b", 2):
        write(tmp_path / f"study/{name}.imzML", scale)
    with msifs.open_study(tmp_path / "study") as study, study.serve() as url, study["b"].serve("imzml") as pair:
        assert_array_equal(zarr.open_group(f"{url}/größe.zarr", mode="r")["images/peaks/s0"], CUBE)
        assert_array_equal(oracles.array(url, "b.zarr/images/peaks/s0"), 2 * CUBE)
        with fsspec.open(f"{pair}/b.ibd", block_size=64) as binary:
            parser = ImzMLParser(io.BytesIO(ask(f"{pair}/b.imzML")[2]), ibd_file=binary)
            assert_array_equal([parser.getspectrum(row)[1] for row in (70, 3)], 2 * HEIGHTS[[70, 3]])
    with pytest.raises(ConnectionRefusedError):
        ask(url)


def test_a_client_that_leaves_frees_its_worker_and_harms_no_other(tmp_path, monkeypatch):
    path, truth = samples.tsf(tmp_path)
    monkeypatch.setattr(waiting, "THREADS", 2)
    dataset, go, read = msifs.open(path, mz_range=(250, 1200), bins=9, table="none"), threading.Event(), TsfReader.read
    assert dataset.metadata
    monkeypatch.setattr(TsfReader, "read", lambda *arguments: go.wait() and read(*arguments))
    dataset._engine.budget.clear()
    with dataset.serve() as url, ThreadPoolExecutor() as pool:
        parts = urlsplit(chunk := f"{url}/images/ions/s0/c/0/0/0")
        try:
            with socket.create_connection((parts.hostname, parts.port)) as leaving:
                leaving.sendall(f"GET {parts.path} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
                oracles.eventually(activity.snapshot)
                staying = pool.submit(ask, chunk)
                assert "Reading the spectra" in str(json.loads(ask(url.rpartition("/")[0] + "/api/status")[2]))
            assert ask(f"{url}/arrays/mz/c/0")[0] == 200 and not staying.done()
        finally:
            go.set()
        assert_array_equal(
            np.frombuffer(staying.result()[2], "<f4").reshape(9, 3, 5).sum(0), oracles.window(truth, 0, 1e4)
        )


def test_the_command_serves_many_at_once(tmp_path):
    for name, scale in ("a", 1), ("b", 2):
        write(tmp_path / f"study/{name}.imzML", scale)
    command = [sys.executable, "-u", "-m", "msifs", "serve", tmp_path / "study", "--memory", "32MB"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = next(line for line in server.stdout if line.startswith("Store:")).split()[1]

            def check(number):
                name, at = "ab"[number % 2], number % 3
                body = ask(f"{url}/{name}.zarr/query/{ions.SPECIES[at]}+-{10 + number}ppm.tif")[2]
                assert_array_equal(tifffile.imread(io.BytesIO(body)), CUBE[at] * (1 + number % 2))

            with ThreadPoolExecutor(16) as pool:
                list(pool.map(check, range(48)))
            ask(f"{url}/a.zarr/query/400+-1ppm.tif")
            assert "holds no signal" in next(line for line in server.stdout if "400" in line)
            assert "cannot listen" in run("serve", tmp_path / "study", "--port", urlsplit(url).port, code=2)
        finally:
            server.terminate()


def test_an_open_server_warns(capsys):
    from msifs.app import console

    console.serving({"source": "study", "datasets": ["a"], "options": {}}, "page", "store", is_open=True)
    assert "no TLS" in capsys.readouterr().out
