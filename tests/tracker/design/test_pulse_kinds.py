import pytest

from atm_tracker import InputError, load_config


@pytest.mark.parametrize(
    ("pulse", "duration_s"),
    [
        ({"fall": "20 us"}, 32e-6),
        ({"kind": "ramsey", "wait": "2 us", "rabi": "5 MHz"}, 2.1e-6),
        ({"kind": "slr", "length": "20 us"}, 20e-6),
    ],
)
def test_each_kind_loads_back_from_its_resolved_config(pulse, duration_s):
    config = load_config({"pulse": pulse})
    assert load_config(config.resolved()).pulse.probe() == config.pulse.probe()
    assert [config.pulse.duration_s, config.pulse.probe().duration_s] == pytest.approx(
        [duration_s] * 2
    )


@pytest.mark.parametrize(
    ("pulse", "message"),
    [
        ({"wait": "1 us"}, 'pulse.wait: this key belongs to kind "ramsey"'),
        ({"kind": "ramsey", "fall": "18 us"}, "which takes: wait, rabi"),
        ({"kind": "slr", "rabi": "1 MHz"}, 'kind "atm" or "ramsey", and pulse.kind is "slr"'),
        ({"kind": "ramsey", "wait": "1 ms"}, "shorter than the pulse of 1 ms"),
        ({"kind": "ramsy", "wait": "1 us"}, "Did you mean 'ramsey'"),
    ],
)
def test_a_mistake_is_reported_once(pulse, message):
    with pytest.raises(InputError, match=message) as caught:
        load_config({"pulse": pulse})
    assert len(str(caught.value).splitlines()) == 1
