"""A user's own pulses on the twin, against QuTiP."""

import numpy as np
import pytest
import qutip
from qm import qua

from atm_drivers.twins.opx.spin import Spin


@pytest.mark.parametrize("keep_phase", [False, True])
def test_phases_frames_and_retuning_act_as_in_the_frame_of_the_lo(
    configured, twin_of, qua_config, monkeypatch, keep_phase
):
    chances, evolve = [], Spin._evolve
    monkeypatch.setattr(Spin, "_evolve", lambda *given: chances.append(evolve(*given)) or 0)
    qua_config["waveforms"]["zero"]["sample"] = 0.1
    twin = twin_of(configured(sim__noise=[], sim__larmor="17.9023 GHz"))
    with qua.program() as program:
        qua.update_frequency("qubit", 2_000_000)
        qua.play("x90", "qubit")
        qua.wait(188, "qubit")
        qua.update_frequency("qubit", 2_700_000, keep_phase=keep_phase)
        qua.frame_rotation_2pi(0.125, "qubit")
        qua.play("x90", "qubit", amplitude_scale=1.5)
        qua.align()
        qua.measure("read", "sensor")
    twin.connect().open_qm(qua_config, close_other_machines=False).execute(program)

    def hamiltonian(time_us):
        drive = (0.252 + 0.1j) / 0.25 * np.exp(2j * np.pi * 2 * time_us) * (time_us < 0.248)
        if time_us >= 1:
            turns = 0.125 + 2.7 * time_us - 0.7 * keep_phase
            drive = 1.5 * (0.252 + 0.1j) / 0.25 * np.exp(2j * np.pi * turns)
        return np.pi * (
            2.3 * qutip.sigmaz() + drive.real * qutip.sigmax() + drive.imag * qutip.sigmay()
        )

    states = qutip.sesolve(
        hamiltonian, qutip.basis(2, 1), [0, 0.248, 1, 1.248], options={"max_step": 0.02}
    ).states
    assert chances == [pytest.approx(abs(states[-1].full()[0, 0]) ** 2, abs=1e-3)]
