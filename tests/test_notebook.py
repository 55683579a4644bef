"""Results as a user sees them in a real Jupyter kernel."""

import nbformat
import pytest
from nbclient import NotebookClient

pytestmark = pytest.mark.slow

SETUP = """
from atm_sim.compare import compare_controllers
from atm_sim.tuning import Device, plan
from atm_tracker import AtmPulse, analyze, calibrate, design_pulse, track

config = {"pulse": AtmPulse(fall_s=20e-6), "sim": {"noise": [{"kind": "walk"}]}}
times = dict(t2_star_s=5e-6, measured_over_s=60, t2_s=5e-4, readout_s=6e-5)
device = Device(frequency_hz=18e9, max_rabi_hz=1e6, **times)
run = track(config, shots=3e4, seed=1)
"""
RESULTS = {
    "run[1000:]": "rms error",
    "analyze(run)": "T2*",
    "calibrate(config, shots=4e3, seed=1)": "false_down",
    "AtmPulse()": "30 us",
    "design_pulse()": "kHz",
    'compare_controllers(config, controllers=["auto"], shots=10_000, seeds=[1])': "auto",
    "plan(device)": "T2*",
}


def test_each_result_prints_a_short_summary_and_shows_one_plot(tmp_path):
    sources = [text for result in RESULTS for text in (f"r = {result}\nr", "r.plot()")]
    cells = [nbformat.v4.new_code_cell(source) for source in (SETUP, *sources)]
    notebook = nbformat.v4.new_notebook(cells=cells)
    client = NotebookClient(notebook, timeout=250, resources={"metadata": {"path": tmp_path}})
    client.execute()
    for word, summary, plot in zip(RESULTS.values(), cells[1::2], cells[2::2], strict=True):
        text = summary.outputs[-1].data["text/plain"]
        assert word in text
        assert len(text.splitlines()) <= 30
        assert sum("image/png" in output.get("data", {}) for output in plot.outputs) == 1
