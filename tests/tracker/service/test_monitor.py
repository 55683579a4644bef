import re

import numpy as np
import pytest
from playwright.sync_api import expect

from atm_tracker import Shots, Tracker, load_run
from atm_tracker.monitor.history import POINTS, History

pytestmark = pytest.mark.slow

expect.set_options(timeout=60_000)


def test_the_page_shows_the_state_takes_commands_and_goes_stale(serve, spawn, page, monkeypatch):
    monkeypatch.setenv("BOKEH_ALLOW_WS_ORIGIN", "another.invalid")  # It must not replace ours.
    service, said = serve("--set", "qubit.name=<i>Q</i> $$x$$", "--set", "controller.false_up=0.1")
    monitor = spawn("monitor", "--control", said["control"], "--port", 0, "--no-browser")
    address = re.search(r"http\S+", monitor.stdout.readline())[0]
    fetched, errors = [], []
    page.on("request", lambda request: fetched.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(address)
    state = page.locator("#state")
    expect(state).to_have_text("locked")
    expect(page.get_by_text("<i>Q</i> $$x$$ (simulated)")).to_be_visible()
    drawn = "name => [...Bokeh.documents[0].all_models].some(m => m.data?.[name]?.length > 5)"
    for column in ("carrier_hz", "psd", "floor"):
        page.wait_for_function(drawn, arg=column)
    expect(
        page.get_by_text(re.compile(r"contrast [01]\.\d\d .* edge width \d+ kHz"))
    ).to_be_visible()
    expect(page.locator(".warning")).to_contain_text(["does not apply"])
    for button, then in (("Hold", "held"), ("Resume", "locked"), ("Relock", "locked")):
        page.get_by_role("button", name=button).click()
        expect(state).to_have_text(then)
    expect(page.get_by_text("command: relock")).to_be_visible()
    outer = page.context.browser.new_page()
    outer.goto(address + "nothing")  # Not even a page of its own origin may frame it.
    with outer.expect_console_message(lambda said: "frame-ancestors" in said.text, timeout=60_000):
        outer.set_content(f'<iframe src="{address}"></iframe>')
    service.kill()
    expect(state).to_have_text("stale")
    monitor.kill()
    expect(page.get_by_text("the monitor has stopped")).to_be_visible()
    assert all(url.startswith((address, "data:", "blob:")) for url in fetched)
    assert not errors


def test_the_history_is_bounded_and_its_spectrum_has_the_right_level():
    history, rng, ones = History(), np.random.default_rng(0), np.ones(100, dtype=bool)
    for first in range(0, 400_000, 100):
        carrier_hz = 18e9 + rng.normal(0, 1e3, 100)
        history.take(Shots(first, (first + np.arange(100)) * 2e-3, carrier_hz, ones, ones, ones))
    assert len(history.points) == POINTS
    spectrum = history.spectrum.result()
    assert abs(np.average(spectrum.psd, weights=spectrum.width_hz) / (1e6 / 250) - 1) < 0.03


@pytest.mark.parametrize(("gain", "false_down"), [("3 kHz", 0.0), ("12 kHz", 0.25)])
def test_a_quiet_qubits_spectrum_lies_on_the_floor_and_bends_at_the_bandwidth(
    tmp_path, gain, false_down
):
    config = {"controller": {"gain": gain}, "sim": {"false_down": false_down}}
    with Tracker(config, out=tmp_path / "run", seed=1) as tracker:
        status = tracker.run(300_000)
    run, history = load_run(tmp_path / "run"), History()
    for first in range(0, len(run), 5000):
        part = run[first : first + 5000]
        columns = (part.time_s, part.carrier_hz, part.outcome, part.probe, part.locked)
        history.take(Shots(first, *columns, played_hz=part.played_hz, check=part.check))
    found = history.spectrum.result()
    floor = history.spectrum.floor(found.frequency_hz, status.edge_width_hz, status.contrast)
    for low, high in ((0, 0.5), (0.5, 2), (2, 5)):  # in bandwidths
        band = (found.frequency_hz > low * floor.bandwidth_hz) & (
            found.frequency_hz <= high * floor.bandwidth_hz
        )
        ratio = np.average((found.psd / floor.psd)[band], weights=found.width_hz[band])
        assert 0.7 < ratio < 1.4
    at_bandwidth = np.interp(floor.bandwidth_hz, found.frequency_hz, floor.psd)
    assert at_bandwidth / floor.psd[0] == pytest.approx(0.5, abs=0.02)


def test_several_qubits_open_on_an_overview_with_each_page_a_click_away(repo, serve, spawn, page):
    odd = "Q2 & 'ü' #$$x$$"
    _, said = serve(repo / "configs" / "two-qubits.toml", "--set", f"qubits.Q2.name={odd}")
    monitor = spawn("monitor", "--control", said["control"], "--port", 0, "--no-browser")
    page.goto(re.search(r"http\S+", monitor.stdout.readline())[0])
    states = page.locator(".state")
    expect(states).to_have_text(["locked", "locked"])
    page.get_by_role("link", name=odd).click()
    expect(page.get_by_text(f"{odd} (simulated) · 18.1")).to_be_visible()
    page.get_by_role("button", name="Hold").click()
    expect(page.locator("#state")).to_have_text("held")
    page.get_by_role("link", name="all qubits").click()
    expect(states).to_have_text(["locked", "held"])
    page.get_by_role("button", name="Resume all").click()
    expect(page.locator("#state")).to_have_text("locked")
    monitor.kill()
    expect(states).to_have_count(0)
