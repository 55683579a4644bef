"""The two commands, and the files that they write."""

import csv
import json
import shutil
from dataclasses import replace

import msgspec
import numpy as np
import pytest
import xarray

from atm_tracker import InputError, load_run, track
from atm_tracker.analysis import Analysis, analyze, export_run, write_report

pytestmark = pytest.mark.slow

NAME = '<script>document.title = "x"</script> $\\bad{$ &'
NEW = ("played_hz", "check", "confirmed", "unix_time_s")


@pytest.fixture(scope="module")
def original(tmp_path_factory, config):
    folder = tmp_path_factory.mktemp("record")
    jump = {"kind": "step", "amplitude": "3 MHz", "time": "3 s"}
    settings = config("pink", "tone", jump, loop={"resolution": "0.1 Hz"})
    track(settings | {"qubit": {"name": NAME}}, shots=60_000, seed=1, out=folder)
    return folder


@pytest.fixture
def record(original, tmp_path):
    return shutil.copytree(original, tmp_path / "record")


def test_analyze_writes_into_the_record_and_never_overwrites(cli, record):
    (record / "report.json").write_text("mine")
    result = cli("analyze", record)
    assert result.code == 0
    assert "from the data" in result.out
    assert result.out.isascii()
    assert (record / "report.json").read_text() == "mine"
    assert (record / "report-2.html").is_file()
    stored = msgspec.json.decode((record / "report-2.json").read_bytes(), type=Analysis)
    assert stored == analyze(load_run(record))
    assert stored.format_version == 1


def test_a_run_that_never_locked_gets_a_report_that_says_so(cli, tmp_path):
    track({"sim": {"larmor": "18.04 GHz"}}, shots=20_000, seed=1, out=tmp_path / "dark")
    result = json.loads(cli("analyze", "dark", "--out", "new/dark.html", "--json").out)
    assert (result["spectra"], result["tones"], result["allan"]["tau_s"]) == (None, [], [])
    assert "never locked" in (tmp_path / result["html"]).read_text("utf-8")


def test_the_page_needs_no_network_and_keeps_a_name_as_text(record, tmp_path):
    browser_path = shutil.which("chromium")
    if not browser_path:
        pytest.skip("chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    html, _ = write_report(analyze(record), tmp_path / "page.html")
    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path, args=flags).new_page()
        asked = []
        page.on("request", lambda request: asked.append(request.url))
        page.goto(html.as_uri())
        assert page.title() == page.inner_text("h1") == f"Noise report: {NAME}"
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 3
    assert [url for url in asked if not url.startswith("data:")] == [html.as_uri()]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("analyze", "nowhere"), "no run folder"),
        (("analyze", "record", "--out", "a.pdf"), "must end in .html"),
        (("analyze", "record", "--out", "record/run.html"), "run.json already exists"),
        (("analyze", "record", "--start", "70000"), "selects none of the 60,000 shots"),
        (("analyze", "record", "--calibration", "record"), "cannot be read"),
        (("analyze", "record", "--calibration", "record/run.json"), "sensitivity_hz"),
        (("export", "nowhere"), "no run folder"),
        (("export", "record", "--out", "a.xlsx"), "must end in"),
        (("export", "record", "--out", "a.csv", "--format", "hdf5"), "does not fit"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(cli, record, tmp_path, arguments, said):
    before = set(tmp_path.rglob("*"))
    result = cli(*arguments)
    assert result.code == 2
    assert said in result.err
    assert set(tmp_path.rglob("*")) == before


def test_xarray_opens_the_export_with_units_and_every_digit(cli, record):
    assert cli("export", record, "--no-hindsight").code == cli("export", record).code == 0
    with xarray.open_dataset(record / "run.h5") as data:
        assert "frequency_hz" not in data
    run = load_run(record)
    with xarray.open_dataset(record / "run-2.h5") as data:
        for name in (
            "shot",
            "time_s",
            "carrier_hz",
            "outcome",
            "probe",
            "locked",
            "larmor_hz",
            *NEW,
        ):
            assert data[name].dtype == getattr(run, name).dtype
            assert (data[name].values == getattr(run, name)).all()
        assert (data.carrier_hz.units, data.carrier_hz.time_s.units) == ("Hz", "s")
        assert (data.qubit, data.format_version) == (NAME, 2)
        np.testing.assert_array_equal(
            [data.frequency_hz, data.frequency_sigma_hz], run.frequency_at(run.time_s)
        )
        assert json.loads(data.config) == run.info.config
        assert len(json.loads(data.events)) == len(run.events)


def test_the_csv_reads_back_exactly(record, tmp_path):
    run = load_run(record)
    run = replace(run, larmor_hz=None, sigma_hz=np.where(run.locked, 1234.5, np.nan))
    with export_run(run, tmp_path / "a.csv", start=10, stop=-10).open(newline="") as file:
        names, *rows = csv.reader(file)
    released = ["shot", "time_s", "carrier_hz", "outcome", "probe", "locked", "sigma_hz"]
    assert names == [*released, *NEW, "frequency_hz", "frequency_sigma_hz"]
    for name, cells in zip(names[:-2], zip(*rows, strict=True), strict=False):
        values = [float(cell or "nan") for cell in cells]
        np.testing.assert_array_equal(values, getattr(run, name)[10:-10])
    with pytest.raises(InputError, match="already exists"):
        export_run(run, tmp_path / "a.csv")


def test_an_export_of_many_chunks_is_whole(simulate, tmp_path):
    run = simulate()
    with xarray.open_dataset(export_run(run, tmp_path / "a.nc"), engine="h5netcdf") as data:
        assert (np.isfinite(data.frequency_hz.values) == run.confirmed).all()
        assert (data.carrier_hz.values == run.carrier_hz).all()


def test_without_the_extra_the_default_is_csv_and_hdf5_is_explained(cli, record, monkeypatch):
    monkeypatch.setattr("atm_tracker.analysis.export.find_spec", lambda name: None)
    assert json.loads(cli("export", record, "--json").out)["file"].endswith("run.csv")
    refused = cli("export", record, "--out", "a.h5")
    assert refused.code == 2
    assert "[hdf5] extra" in refused.err
