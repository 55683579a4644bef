import json
from pathlib import Path

import numpy as np
import pytest
from zhinst.core import compile_seqc

from atm_tracker import load_config


@pytest.mark.slow
def test_compile_writes_a_program_that_the_vendors_compiler_turns_into_the_elf(cli, repo):
    done = cli("compile", repo / "configs/shfqc.toml", "--out", "p", "--set", "zurich.readout=qa")
    assert (done.code, done.err) == (0, "")
    assert "highest shot rate" in done.out

    def compiled(name, sequencer):
        return compile_seqc(Path("p", name).read_text("ascii"), "SHFQC", sequencer=sequencer)[0]

    assert compiled("tracker.seqc", "sg") == Path("p/tracker.elf").read_bytes()
    assert compiled("example.seqc", "sg") == Path("p/example.elf").read_bytes()
    assert compiled("readout.seqc", "qa")
    assert Path("p/example.seqc").read_text().startswith(Path("p/shot.seqc").read_text())
    pulse = 0.5 * load_config(repo / "configs/shfqc.toml").pulse.probe().sample(1e9)
    np.testing.assert_allclose(np.load("p/waveforms.npy"), [pulse, pulse.conj()], atol=1e-12)


@pytest.mark.slow
def test_compile_reports_the_band_that_fits_the_hdawg(cli, repo):
    done = cli("compile", repo / "configs/hdawg.toml", "--out", "p", "--json")
    result = json.loads(done.out)
    assert (result["band_hz"], result["resolution_hz"]) == ([17.992e9, 18.008e9], 500)
    assert 0.5 < result["waveform_memory_used"] < 1
    assert 5000 < result["instructions"] < result["instruction_memory"]
    assert 10e3 < result["max_shot_rate_hz"] < 1 / 80e-6
    assert sorted(result["files"]) == sorted(path.name for path in Path("p").iterdir())
    assert "example.elf" in result["files"]
    assert json.loads(Path("p/report.json").read_text()).items() <= result.items()


def test_compile_overwrites_nothing(cli, repo):
    Path("p").mkdir()
    Path("p/tracker.seqc").write_text("mine")
    assert cli("compile", repo / "configs/shfsg.toml", "--out", "p").code == 2
    assert Path("p/tracker.seqc").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize(("step", "code"), [("gain * 2", 0), ("up * (up + gain)", 2)])
def test_compile_takes_a_users_rule_or_leaves_no_folder(cli, repo, step, code):
    Path("mine.py").write_text(
        "from atm_tracker import Rule\n"
        f"def mine(up, gain):\n    return ({step},)\n"
        "RULE = Rule(mine, settings={'gain': '4 kHz'})\n"
    )
    own = (
        "--set",
        "controller.kind=custom",
        "--set",
        f"controller.file={Path('mine.py').absolute()}",
    )
    done = cli("compile", repo / "configs/shfsg.toml", "--out", "p", *own)
    assert (done.code, Path("p").exists()) == (code, not code)
    assert ("mine.py, line 3" in done.err) == bool(code)


def test_a_real_run_of_a_shipped_config_connects_to_nothing(cli, repo):
    done = cli("run", repo / "configs/shfqc.toml")
    assert done.code == 2
    assert "zurich.serial" in done.err
