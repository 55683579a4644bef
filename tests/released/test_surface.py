"""No flag, key or message of a release disappears, and no default moves the drive."""

from pathlib import Path

import pytest

from atm_tracker.cli import keys
from atm_tracker.config.pulse import PulseSection
from atm_tracker.config.sections import StreamSection
from atm_tracker.service.feed import Feed


def test_every_flag_is_still_there(release, surface):
    assert surface.missing(release.flags, surface.flags()) == []


def test_every_config_key_is_still_there(release, surface):
    assert surface.missing(release.config_keys, surface.config_keys()) == []


def test_the_released_configs_keep_their_pulse_frequencies_and_levels(release, tree, surface):
    assert surface.missing(release.drive, surface.drive(tree.root / "configs")) == []


@pytest.mark.slow
def test_every_json_key_is_still_there(releases, newest, surface, tmp_path, monkeypatch):
    last, tree = newest
    tree.copy_inputs(tmp_path)
    monkeypatch.chdir(tmp_path)
    today = surface.json_keys(last.commands)
    for release in releases.values():
        assert set(release.commands) <= set(last.commands)
        assert surface.missing(release.json_keys, today) == []


def test_every_plug_in_is_still_there(release, surface):
    assert surface.missing(getattr(release, "plug_ins", []), surface.plug_ins()) == []


@pytest.mark.slow
def test_every_key_and_array_of_the_messages_is_still_there(release, tree, surface):
    for config, sent in getattr(release, "messages", {}).items():
        assert surface.missing(sent, surface.messages(tree.root / config)) == []


@pytest.mark.slow
def test_a_dropped_key_of_a_message_is_caught(newest, surface, monkeypatch):
    release, tree = newest
    outgoing = Feed.outgoing

    def without(self, **options):
        for topic, sequence, body, arrays in outgoing(self, **options):
            getattr(body, "arrays", {}).pop("played_hz", None)
            yield topic, sequence, body, arrays

    monkeypatch.setattr(Feed, "outgoing", without)
    today = surface.messages(tree.root / "configs/demo.toml")
    assert "shots played_hz = <f8" in surface.missing(release.messages["configs/demo.toml"], today)


def test_an_argument_that_becomes_a_flag_is_caught(newest, surface, monkeypatch):
    release, _ = newest

    def changed(*, folder: Path): ...

    monkeypatch.setattr(keys, "keys", changed)
    assert "keys argument 0" in surface.missing(release.flags, surface.flags())


def test_a_renamed_config_key_is_caught(newest, surface, monkeypatch):
    release, _ = newest
    monkeypatch.setattr(StreamSection.model_fields["publish"], "alias", "broadcast")
    assert "stream.publish" in surface.missing(release.config_keys, surface.config_keys())


def test_a_moved_pulse_is_caught(newest, surface, monkeypatch):
    release, tree = newest
    dump = PulseSection.model_dump
    monkeypatch.setattr(
        PulseSection, "model_dump", lambda *a, **k: dump(*a, **k) | {"span": "1 Hz"}
    )
    moved = surface.missing(release.drive, surface.drive(tree.root / "configs"))
    assert "demo.toml pulse.span = 1 MHz" in moved
    assert "two-qubits.toml Q2 pulse.span = 1 MHz" in moved


def test_a_dropped_json_key_is_caught(newest, surface, tmp_path, monkeypatch):
    release, _ = newest
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("atm_tracker.cli.pulse.asdict", lambda edge: {})
    gone = surface.missing(release.json_keys, surface.json_keys(["response --points 11"]))
    assert "response .sensitivity_hz" in gone
    assert "response .range_hz" not in gone
