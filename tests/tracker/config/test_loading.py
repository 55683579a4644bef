import pytest
from hypothesis import given
from hypothesis import strategies as st

from atm_tracker import AtmPulse, InputError, load_config, track
from atm_tracker.config.loading import DEMO, parse_overrides

MISTAKES = """
gain = "1 kHz"
[pulse]
rize = "5 us"
span = "1 mHz"
fall_slope = "0.08 MHz/us"
[loop]
carrier = 18e9
shot_rate = "50 kHz"
probes = "mirror"
[controller]
gain = "9 us"
[sim]
false_up = 1.5
false_down = nan
[[sim.noise]]
kind = "tone"
amplitud = "5 kHz"
[[sim.noise]]
kind = "pnik"
"""


def test_an_empty_file_is_the_baseline(tmp_path):
    (tmp_path / "empty.toml").touch()
    config = load_config(tmp_path / "empty.toml")
    assert config.pulse.probe() == AtmPulse()
    assert (config.loop.carrier_hz, config.loop.shot_rate_hz) == (18e9, 1e4)
    assert config.resolved()["sim"]["noise"] == []


def test_all_mistakes_are_reported_at_once_with_exit_2(cli, tmp_path):
    (tmp_path / "lab.toml").write_text(MISTAKES)
    result = cli("run", "lab.toml", "--out", "out")
    assert result.code == 2
    assert not (tmp_path / "out").exists()
    said = dict(line.removeprefix("lab.toml: ").split(": ", 1) for line in result.err.splitlines())
    expected = {
        "gain": "belongs under [controller]",
        "pulse.rize": "Did you mean 'rise'?",
        "pulse.span": "Did you mean MHz?",
        "pulse.fall_slope": "below rabi / fall = 0.0556 MHz/us",
        "loop.carrier": "has no unit",
        "loop.shot_rate": "shorter than the pulse of 30 us",
        "loop.probes": "Did you mean 'mirrored'?",
        "controller.gain": "'9 us' is not a frequency",
        "sim.false_up": "1.5 must be less than or equal to 1",
        "sim.false_down": "nan must be a finite number",
        "sim.noise[0].amplitud": "Did you mean 'amplitude'?",
        "sim.noise[1].kind": "Did you mean 'pink'?",
    }
    assert said.keys() == expected.keys()
    for key, text in expected.items():
        assert text in said[key]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_from_windows_loads(tmp_path, encoding):
    (tmp_path / "lab.toml").write_bytes('[pulse]\r\nrise = "4 µs"\r\n'.encode(encoding))
    assert load_config(tmp_path / "lab.toml").pulse.rise_s == 4e-6


@pytest.mark.parametrize(
    ("content", "text"),
    [
        (b"[pulse]\nrise = 5 us", "straight quotes"),
        (b'[stream]\nkeys = "C:\\Users\\x"', "single quotes"),
        (b"#" * 1_000_001, "larger than the limit"),
        (b"PK\x03\x04\x00\x00\x00\x81" + b"x" * 50, "not a text file"),
        ('[qubit]\nname = "кубит"'.encode("cp1251"), "unknown encoding"),
        (b"a = " + b"[" * 5000, "not valid TOML"),
    ],
    ids=["quotes", "backslash", "size", "binary", "code page", "depth"],
)
def test_a_file_that_cannot_be_parsed_names_the_cause(tmp_path, content, text):
    (tmp_path / "lab.toml").write_bytes(content)
    with pytest.raises(InputError, match=text):
        load_config(tmp_path / "lab.toml")


def test_overrides_reach_any_key():
    given_ = ["controller.gain=5 kHz", 'sim.noise.0.asd="1 kHz/rtHz"', "sim.false_up=0.1"]
    resolved = load_config(None, parse_overrides(given_)).resolved()
    assert (resolved["controller"]["kind"], resolved["controller"]["gain"]) == ("fixed", "5 kHz")
    assert (resolved["sim"]["noise"][0]["asd"], resolved["sim"]["false_up"]) == ("1 kHz/rtHz", 0.1)
    with pytest.raises(InputError, match=r"sim\.noise\.7\.asd"):
        load_config(None, {"sim.noise.7.asd": "1 Hz/rtHz"})


def test_every_shipped_config_loads_and_resolves_to_itself(repo):
    paths = list(repo.glob("configs/**/*.toml"))
    assert len(paths) >= 9
    for path in paths:
        resolved = load_config(path).resolved()
        assert load_config(resolved).resolved() == resolved
    assert (repo / "configs/demo.toml").read_text() == DEMO.read_text()


@pytest.mark.slow
def test_every_simulated_example_locks(repo):
    for path in [*repo.glob("configs/paper-*.toml"), *repo.glob("configs/devices/*.toml")]:
        assert track(path, shots=20_000, seed=1).locked[2000:].mean() > 0.99, path.name


KEYS = [f"{name}.{key}" for name, table in load_config().resolved().items() for key in table]
VALUES = st.recursive(
    st.sampled_from(["5 us", "0 Hz", "1e20 s", "-1 MHz", "tone", "", 0, -1, 2.5, True]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["kind", "x"]), inner, max_size=2)
    ),
    max_leaves=3,
)


@pytest.mark.slow
@given(st.dictionaries(st.sampled_from([*KEYS, "sim", "loop", "loop.band"]), VALUES, max_size=12))
def test_any_values_either_load_or_give_an_input_error_that_names_a_key(overrides):
    try:
        resolved = load_config({}, overrides).resolved()
    except InputError as error:
        assert all(
            line.startswith(tuple(k.split(".")[0] for k in KEYS))
            for line in str(error).splitlines()
        )
    else:
        assert load_config(resolved).resolved() == resolved


@pytest.mark.parametrize(
    "text",
    [
        "a" + ".a" * 40_000 + " = 1",
        "[" + "'a' . " * 700 + "a]",
        "x = {y = 1, " + '"a\\"".' * 700 + "a = 1}",
        "x = " + "{a.a.a.a.a.a.a.a.a.a = " * 100 + "1" + "}" * 100,
    ],
    ids=range(4),
)
def test_a_config_that_is_nested_too_deep_is_refused(tmp_path, text):
    (tmp_path / "deep.toml").write_text(text)
    with pytest.raises(InputError, match=r"20 dotted parts|nested 40 deep"):
        load_config(tmp_path / "deep.toml")
