"""Figure 4: how S follows from the fall, and the range from the span."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from atm_sim.reproduce.claims import Result, log_slope, near
from atm_tracker.design import rules
from atm_tracker.plots.figures import new_figure
from atm_tracker.pulses.atm import AtmPulse
from atm_tracker.pulses.edge import measure_edge

FALLS_S = np.array([5, 10, 18, 40, 80]) * 1e-6
SPANS_HZ = np.linspace(0.4e6, 2e6, 9)
_SLOPES = np.geomspace(0.06, 60, 19)  # in units of 1 / fall²
_ROOT_LAW = 3  # the law is for a slope well above the best one: from this many units


def fall_sensitivity_hz(fall_s: float, slope_hz_per_s: float) -> float:
    """S of the baseline with this fall in the place of its own."""
    pulse = AtmPulse(fall_s=fall_s, fall_slope_hz_per_s=slope_hz_per_s)
    return measure_edge(pulse).sensitivity_hz


def sharpest_fall(fall_s: float) -> tuple[float, float]:
    """The final slope at which a fall of this length has the least S, and that S."""
    best = minimize_scalar(
        lambda units: fall_sensitivity_hz(fall_s, units / fall_s**2),
        bounds=(0.1, 2),
        options={"xatol": 2e-3},
    )
    return float(best.x / fall_s**2), float(best.fun)


def scaling_laws() -> Result:
    figure = new_figure(10, 7)
    axes = figure.subplot_mosaic("aab;aac;ddd", height_ratios=(1, 1, 1.1))
    steep_points = []
    for fall_s in FALLS_S.tolist():
        # A tangent needs a slope under rabi / fall. Near that limit it is a straight ramp.
        units = _SLOPES[0.5 * AtmPulse.rabi_hz * fall_s > _SLOPES]
        slopes = units / fall_s**2
        s_hz = np.array([fall_sensitivity_hz(fall_s, slope) for slope in slopes.tolist()])
        axes["a"].loglog(slopes / 1e12, s_hz / 1e3, "o-", ms=3, label=f"fall {fall_s * 1e6:g} µs")
        steep_points.append(np.array([slopes, s_hz])[:, units >= _ROOT_LAW])
    steep_slopes, steep_hz = np.hstack(steep_points)
    ends = np.array([5e7, 1e11])
    law = [rules.sensitivity_hz(slope) / 1e3 for slope in ends]
    axes["a"].loglog(ends / 1e12, law, "k--", label="paper: 0.9 √slope")
    axes["a"].set(title="(a) sensitivity", xlabel="final slope (MHz/µs)", ylabel="S (kHz)")

    best_slopes, best_hz = np.array([sharpest_fall(fall_s) for fall_s in FALLS_S.tolist()]).T
    for name, title, ylabel, ours, rule, label, unit in (
        ("b", "(i) least S", "S (kHz)", best_hz, rules.best_sensitivity_hz, "0.85 / fall", 1e3),
        (
            "c",
            "(ii) its slope",
            "slope (MHz/µs)",
            best_slopes,
            rules.best_slope_hz_per_s,
            "0.41 / fall²",
            1e12,
        ),
    ):
        axes[name].loglog(FALLS_S * 1e6, ours / unit, "o")
        axes[name].loglog(FALLS_S * 1e6, [rule(f) / unit for f in FALLS_S], "k--", label=label)
        axes[name].set(title=title, xlabel="fall (µs)", ylabel=ylabel)
        axes[name].set_xticks(FALLS_S * 1e6, [f"{fall_s * 1e6:g}" for fall_s in FALLS_S])
        axes[name].set_xticks([], minor=True)

    edges = [measure_edge(replace(AtmPulse(), span_hz=span_hz)) for span_hz in SPANS_HZ.tolist()]
    widths_hz = np.array([edge.lock_offset_hz - edge.far_edge_hz for edge in edges])
    axes["d"].plot(SPANS_HZ / 1e6, widths_hz / 1e6, "o", label="P ≥ 0.5")
    axes["d"].plot(SPANS_HZ / 1e6, [edge.range_hz / 1e6 for edge in edges], "s", label="P ≥ 0.95")
    axes["d"].plot(SPANS_HZ / 1e6, SPANS_HZ / 1e6, "k--", label="paper: range = span")
    axes["d"].set(title="(b) range", xlabel="span (MHz)", ylabel="range (MHz)")
    for panel in axes.values():
        panel.legend()

    products = best_hz * FALLS_S
    by_rule_hz = [fall_sensitivity_hz(f, rules.best_slope_hz_per_s(f)) for f in FALLS_S.tolist()]
    flat = (
        "The minimum is flat, so its place is hard to read off. The paper's slope gives an S "
        f"within {100 * (by_rule_hz / best_hz - 1).max():.1f} % of the least."
    )
    short = (
        f"It is {', '.join(f'{product:.2f}' for product in products)} for falls of "
        f"{', '.join(f'{fall_s * 1e6:g}' for fall_s in FALLS_S)} us. The rule is the limit of a "
        "long fall, and a short one does a little better."
    )
    return figure, [
        near("exponent of S against the slope", 0.5, log_slope(steep_slopes, steep_hz)),
        near("S / sqrt(slope)", 0.9, np.mean(steep_hz / np.sqrt(steep_slopes))),
        near("exponent of the least S against the fall", -1, log_slope(FALLS_S, best_hz)),
        near("least S x fall", 0.85, products, remark=short),
        near("exponent of its slope against the fall", -2, log_slope(FALLS_S, best_slopes)),
        near("its slope x fall^2", 0.41, best_slopes * FALLS_S**2, remark=flat),
        near("range at half height / span", 1, widths_hz / SPANS_HZ),
    ]
