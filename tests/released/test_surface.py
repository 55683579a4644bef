"""No flag, config key or JSON key of a release disappears, and no default moves the drive."""

from pathlib import Path

from atm_tracker.cli import keys
from atm_tracker.config.pulse import PulseSection
from atm_tracker.config.sections import StreamSection


def test_every_flag_is_still_there(release, surface):
    assert surface.missing(release.flags, surface.flags()) == []


def test_every_config_key_is_still_there(release, surface):
    assert surface.missing(release.config_keys, surface.config_keys()) == []


def test_the_released_configs_keep_their_pulse_frequencies_and_levels(release, tree, surface):
    assert surface.missing(release.drive, surface.drive(tree.root / "configs")) == []


def test_every_json_key_is_still_there(release, tree, surface, tmp_path, monkeypatch):
    tree.copy_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)
    assert surface.missing(release.json_keys, surface.json_keys(release.commands)) == []


def test_an_argument_that_becomes_a_flag_is_caught(release, surface, monkeypatch):
    def changed(*, folder: Path): ...

    monkeypatch.setattr(keys, "keys", changed)
    assert "keys argument 0" in surface.missing(release.flags, surface.flags())


def test_a_renamed_config_key_is_caught(release, surface, monkeypatch):
    monkeypatch.setattr(StreamSection.model_fields["publish"], "alias", "broadcast")
    assert "stream.publish" in surface.missing(release.config_keys, surface.config_keys())


def test_a_moved_pulse_is_caught(release, tree, surface, monkeypatch):
    dump = PulseSection.model_dump
    monkeypatch.setattr(
        PulseSection, "model_dump", lambda *a, **k: dump(*a, **k) | {"span": "1 Hz"}
    )
    moved = surface.missing(release.drive, surface.drive(tree.root / "configs"))
    assert "demo.toml pulse.span = 1 MHz" in moved


def test_a_dropped_json_key_is_caught(release, surface, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("atm_tracker.cli.pulse.asdict", lambda edge: {})
    gone = surface.missing(release.json_keys, surface.json_keys(["response --points 11"]))
    assert "response .sensitivity_hz" in gone
    assert "response .range_hz" not in gone
