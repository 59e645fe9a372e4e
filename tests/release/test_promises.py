"""What a release promises: its names keep working, and what users stored opens whole."""

import json
import zipfile

import numpy as np
import pytest
import surface
import xarray as xr
from commands import ROOT, episense

import episense as api

FORMAT_1 = ROOT / "tests/fixtures/format1"


def test_nothing_released_is_removed():
    # What was required may become optional.
    now = surface.current()
    assert [line for line in surface.released() - now if line.removesuffix(" required") not in now] == []


def test_all_that_is_public_is_in_the_snapshot():
    assert sorted(surface.current() - surface.released()) == [], "run python tests/release/surface.py"


@pytest.fixture
def stores(tmp_path):
    with zipfile.ZipFile(FORMAT_1 / "stores.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("method", "index"), [("prcc", "prcc"), ("sobol", "ST")])
def test_a_finished_store_opens_whole(stores, method, index):
    store = stores / f"{method}.zarr"
    tree, plain = api.open_store(store).load(), xr.open_datatree(store, engine="zarr").load()
    assert tree.identical(plain)
    assert tree.attrs["format_version"] == 1
    assert set(tree.children) == {"inputs", "outputs", "runs", "indices", "uncertainty", "convergence"}
    assert api.query(store, output="R0")[index].tolist() == plain["indices/R0"][index].values.tolist()
    assert api.query(store, "runs")["R0"].tolist() == plain["outputs/R0"].values.tolist()
    assert all(len(api.query(store, what)) for what in ("design", "uncertainty", "convergence", "findings"))
    assert "released" in api.report(store, stores / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("method", ["prcc", "sobol"])
def test_an_unfinished_store_resumes_from_its_released_study(stores, method):
    store = stores / f"{method}-unfinished.zarr"
    before = api.open_store(store).load()
    done = before["runs/status"].values == 1
    assert 0 < done.sum() == api.query(store, "progress")["done"][0] < len(done)
    after, released = api.run(FORMAT_1 / f"{method}.toml", store), api.open_store(stores / f"{method}.zarr")
    assert np.array_equal(after["outputs/I"][done], before["outputs/I"][done])
    for group in ("inputs", "outputs", "indices/R0", "indices/I"):
        xr.testing.assert_allclose(after[group].dataset, released[group].dataset, rtol=1e-4, atol=1e-5)


def test_a_released_store_can_be_extended(stores):
    tree = api.run(FORMAT_1 / "sobol.toml", stores / "sobol.zarr", samples=32)
    assert (tree["runs/status"].values == 1).sum() == 32 * 6


@pytest.mark.parametrize("command", [["query"], ["report"], ["run", FORMAT_1 / "prcc.toml", "-o"]])
def test_a_newer_format_gets_a_clear_message_and_stays_as_it_is(stores, command):
    root = stores / "prcc.zarr" / "zarr.json"
    metadata = json.loads(root.read_text(encoding="utf-8"))
    metadata["attributes"]["format_version"] = 2
    root.write_text(newer := json.dumps(metadata))
    assert "store format 2" in (message := episense(*command, root.parent, code=2).err)
    assert "Upgrade episense" in message
    assert root.read_text() == newer
