"""All eight figures and their claims, written to a folder."""

from collections.abc import Callable
from pathlib import Path

from atm_sim.reproduce import baseline, following, rivals, scaling, spectra
from atm_sim.reproduce.claims import Claim, as_markdown
from atm_tracker.base.errors import InputError
from atm_tracker.files.outputs import check_new, create
from atm_tracker.plots.figures import save
from atm_tracker.pulses.slr import SlrPulse

FIGURES = {
    "1-pulse.png": baseline.pulse_shape,
    "2-bloch.png": baseline.bloch_paths,
    "3-response.png": baseline.response_figures,
    "4-scaling.png": scaling.scaling_laws,
    "5-slr.png": rivals.against_slr,
    "6-ramsey.png": rivals.against_ramsey,
    "7-spectra.png": spectra.noise_spectra,
    "8-following.png": following.drive_frame,
}
TABLE = "claims.md"


def reproduce_paper(
    out: str | Path, *, on_saved: Callable[[Path], None] | None = None
) -> list[tuple[int, Claim]]:
    """Write the figures and the table of claims into `out`. Returns each claim with its figure."""
    folder = Path(out)
    for name in (*FIGURES, TABLE):
        check_new(folder / name, "--out", (".png", ".md"))
    try:
        _ = SlrPulse().peak_hz
    except InputError as error:
        raise InputError(f"Figure 5 needs the SLR pulse. {error}") from None
    claims = []
    for number, (name, compute) in enumerate(FIGURES.items(), start=1):
        figure, found = compute()
        save(figure, folder / name)
        claims += [(number, claim) for claim in found]
        if on_saved:
            on_saved(folder / name)
    with create(folder / TABLE) as file:
        file.write(as_markdown(claims).encode("utf-8"))
    return claims
