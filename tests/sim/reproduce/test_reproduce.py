import json
import re
import sys

import pytest
from matplotlib.image import imread

from atm_sim.reproduce import command, reproduce_paper
from atm_sim.reproduce.claims import near
from atm_sim.reproduce.scaling import sharpest_fall
from atm_tracker.pulses import slr

# The claims that do not follow from the paper's equations, with what independent code gives.
DISAGREEMENTS = {
    "beta of the fall": [0.0832703],
    "final x on resonance, at (iii)": [1.0],
    "S of the baseline": [73.0],
    "least S x fall": [0.76, 0.86],
    "its slope x fall^2": [0.43, 0.50],
    "S of the SLR pulse": [41.7],
    "ATM S within +-10 dB / nominal": None,
    "floor / (S^2/4fs), G = S/16 to S/4": [2.0, 2.25],
    "floor / (G^2/fs), G = S/2": [2.6],
    "G / S at which the two regimes meet": [0.5**0.5],
}


@pytest.mark.slow
def test_the_whole_paper_is_reproduced_as_the_docs_show_it(cli, tmp_path, monkeypatch, repo):
    """One test, since computing the paper takes half a minute."""
    claims = reproduce_paper(tmp_path / "paper")
    pictures = sorted((tmp_path / "paper").glob("*.png"))
    assert [int(path.name[0]) for path in pictures] == list(range(1, 9))
    assert all(imread(path)[..., :3].std() > 0.05 for path in pictures)
    assert {figure for figure, _ in claims} == set(range(1, 9))

    differing = {claim.statement: claim for _, claim in claims if not claim.agrees}
    assert differing.keys() == DISAGREEMENTS.keys()
    for statement, expected in DISAGREEMENTS.items():
        ours = [float(number) for number in re.findall(r"[\d.]+", differing[statement].ours)]
        assert expected is None or ours == pytest.approx(expected, rel=0.05)
        assert differing[statement].remark

    written = (tmp_path / "paper" / "claims.md").read_text(encoding="utf-8")
    assert verdicts(written) == verdicts((repo / "docs" / "paper.md").read_text(encoding="utf-8"))

    monkeypatch.setattr(command, "reproduce_paper", lambda *_, **__: claims)
    table = cli("reproduce", "--out", "again").out
    assert re.search(r"S of the baseline +81 kHz +73.0 kHz +NO\n", table)
    assert f"{len(claims) - len(differing)} of {len(claims)} claims agree" in table
    rows = json.loads(cli("reproduce", "--out", "again", "--json").out)["claims"]
    assert [row["agrees"] for row in rows] == [claim.agrees for _, claim in claims]


def verdicts(markdown):
    rows = [line.split(" | ") for line in markdown.splitlines() if re.match(r"\| \d+ \| \d ", line)]
    return [(claim, paper, agrees) for _, _, claim, paper, _, agrees, _ in rows]


@pytest.mark.parametrize(("fall_s", "product"), [(5e-6, 0.76), (10e-6, 0.80), (18e-6, 0.83)])
def test_the_least_sensitivity_of_a_fall(fall_s, product):
    assert sharpest_fall(fall_s)[1] * fall_s == pytest.approx(product, abs=0.01)


def test_a_claim_agrees_only_if_every_value_is_within_its_tolerance():
    assert near("", 2, [1.9, 2.1]).agrees
    assert not near("", 2, [2.0, 2.3]).agrees
    assert not near("", 2, [2.0, float("nan")]).agrees


def test_earlier_results_are_left_alone(cli, tmp_path):
    (tmp_path / "claims.md").write_text("mine", encoding="utf-8")
    result = cli("reproduce", "--out", ".")
    assert (result.code, "already exists" in result.err) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["claims.md"]


def test_without_sigpy_it_stops_before_writing_anything(cli, tmp_path, monkeypatch):
    slr._design.cache_clear()
    monkeypatch.setitem(sys.modules, "sigpy.mri.rf", None)
    result = cli("reproduce", "--out", "paper")
    assert (result.code, "[slr] extra" in result.err) == (2, True)
    assert not list(tmp_path.iterdir())
