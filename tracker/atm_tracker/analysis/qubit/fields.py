"""Put the study of one qubit into the report's fields and notes."""

from importlib.metadata import version
from typing import Any

from msgspec.structs import replace

from atm_tracker.analysis.qubit.across import find_turns, on_turns, with_turns
from atm_tracker.analysis.qubit.findings import Study
from atm_tracker.analysis.qubit.notes import cautions, on_dephasing, on_shots
from atm_tracker.analysis.results import Analysis
from atm_tracker.analysis.shots.outline import allan_deviation, outline
from atm_tracker.analysis.shots.reader import Shots
from atm_tracker.analysis.spectrum.estimate import Spectral
from atm_tracker.analysis.spectrum.sources import read_terms, sources
from atm_tracker.record.summary import summarise


def describe(shots: Shots, found: Study) -> Analysis:
    trace, intervals = outline(shots)
    notes, jumps = list(on_shots(shots, found, bool(intervals))), [one.jump for one in found.jumps]
    fields: dict[str, Any] = {"fluctuators": found.sorted.fluctuators, "jumps": jumps}
    if found.spectral:
        fields |= _spectral_fields(found, found.spectral, notes)
    if intervals and (taken := find_turns(shots, found)):
        fields, notes = with_turns(fields, taken), [] if taken.short else notes
        notes += on_turns(taken)
    return Analysis(
        version=version("atm-tracker"),
        run_id=shots.info.run_id,
        qubit=shots.info.qubit,
        started=shots.info.started,
        status=shots.info.status,
        simulated=trace.true_hz is not None,
        summary=summarise(shots.chunks()),
        notes=notes,
        allan=allan_deviation(shots, found.survey.rows[: 0 if found.dead else None]),
        trace=trace,
        lock_intervals_s=intervals,
        events=shots.events,
        **fields,
    )


def _spectral_fields(found: Study, spectral: Spectral, notes: list[str]) -> dict[str, Any]:
    noise, tones, loop = spectral.noise, spectral.tones, spectral.loop()
    spectra = spectral.spectra()
    if spectral.blind:
        notes.append(
            "The steps are much wider than the edge, so the qubit can move unseen. There is only "
            "the carrier's spectrum, and tones as large as a step. Use a gain below S / 2."
        )
        hidden: list[float | None] = [None] * len(spectra.qubit_psd)
        return {
            "loop": loop,
            "tones": [tone for tone in tones if tone.amplitude_hz.value > loop.mean_step_hz],
            "spectra": replace(
                spectra, qubit_psd=hidden, qubit_error_psd=None, qubit_upper_psd=None
            ),
        }
    terms = read_terms(noise.fitter, noise.model, noise.bands.frequency_hz, noise.seen)
    free, tracked = spectral.dephasing(found.whole)
    notes += [*cautions(spectral), *terms.notes, *on_dephasing(spectral, tracked)]
    jumps, lone = found.sorted.fluctuators, [one.jump for one in found.sorted.lone]
    return {
        "loop": loop,
        "tones": tones,
        "spectra": spectra,
        "power_law": terms.power_law,
        "walk_hz_per_rts": terms.walk,
        "fluctuators": jumps + terms.fluctuators,
        "noise_model": list(sources(noise.model, tones, jumps, lone, found.survey.watched_s)),
        "without_tracking": free,
        "with_tracking": tracked,
    }
