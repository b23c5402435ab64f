"""Figures 3 to 9 of the paper. Where its captions leave a parameter open, the value here is our choice."""

from collections.abc import Iterable

import numpy as np

from aloha_baselines.figures.parts import MAX_RATE_LABEL, NEUTRAL, SNR_LABEL, THRESHOLD_LABEL, Marker, Panel, Series
from aloha_env import Network, theory
from aloha_env.families.common.slot_task import two_group_levels
from aloha_env.units import bits_per_packet, from_db


def at_theorem_2(x: float, count: int, snr_db: float, mu: float, measure: str) -> Marker:
    """A marker for Theorem 2's q at the threshold `mu`."""
    probs = theory.optimal_transmit_probs(count, snr_db, mu)
    return Marker(x, Network(count, snr_db), mu, tuple(probs.tolist()), measure)


def at_theorem_3(count: int, snrs_db: Iterable[float], measure: str) -> list[Marker]:
    """A marker at each SNR, for Theorem 3's threshold and Theorem 2's q."""
    return [at_theorem_2(db, count, db, float(theory.optimal_threshold(count, db)), measure) for db in snrs_db]


def figure_3() -> list[Panel]:
    """The maximum throughput, over the threshold and over the SNR. Markers end where next to nothing is decoded."""
    thresholds, snrs_db = np.geomspace(1e-3, 100, 300), np.linspace(-30, 30, 300)
    by_threshold, by_snr = [], []
    for db in (-10, 0, 10, 20):
        marked = [mu for mu in np.geomspace(1e-3, 100, 11) if mu < 4 * from_db(db)]
        markers = [at_theorem_2(mu, 50, db, mu, "throughput") for mu in marked]
        curve = theory.max_throughput(50, db, thresholds)
        by_threshold.append(Series(rf"$\rho = {db}$ dB", thresholds, curve, markers))
    for mu in (0.01, 0.1, 0.5, 5):
        markers = [at_theorem_2(db, 50, db, mu, "throughput") for db in range(-30, 31, 5) if mu < 4 * from_db(db)]
        by_snr.append(Series(rf"$\mu$ = {mu:g}", snrs_db, theory.max_throughput(50, snrs_db, mu), markers))
    label = r"maximum throughput $\hat\lambda_\mathrm{max}$ (packets/slot)"
    shared = {"yscale": "log", "ylim": (1e-2, 100), "ylabel": label}
    legend = {"ncols": 2, "loc": "upper left"}
    return [
        Panel("(a) $n$ = 50", by_threshold, {**shared, "xscale": "log", "xlabel": THRESHOLD_LABEL}),
        Panel("(b) $n$ = 50", by_snr, {**shared, "ylim": (1e-2, 1e3), "xlabel": SNR_LABEL}, legend),
    ]


def figure_4() -> list[Panel]:
    """The optimal threshold, and the throughput at it, over the SNR."""
    snrs_db = np.linspace(-10, 30, 1601)
    thresholds, throughputs = [], []
    for count in (20, 50, 100):
        best = theory.optimal_threshold(count, snrs_db)
        markers = at_theorem_3(count, range(-10, 31, 5), "throughput")
        thresholds.append(Series(f"$n$ = {count}", snrs_db, best))
        throughputs.append(Series(f"$n$ = {count}", snrs_db, theory.max_throughput(count, snrs_db, best), markers))
    high = snrs_db[snrs_db >= 10]
    approximate, _ = theory.high_snr_approximation(high)
    thresholds.append(Series(r"$e^{W_0(\rho)}$", high, approximate, line="--", colour=NEUTRAL))
    throughputs.append(Series("$e^{-1}$", (-10, 30), [np.exp(-1)] * 2, line=":", colour=NEUTRAL))
    shared = {"yscale": "log", "xlabel": SNR_LABEL}
    return [
        Panel("(a)", thresholds, shared | {"ylabel": r"optimal SINR threshold $\mu^*$"}),
        Panel("(b)", throughputs, shared | {"ylabel": r"throughput at $\mu^*$ (packets/slot)"}),
    ]


def figure_5() -> list[Panel]:
    """The maximum sum rate at high and at low SNRs, with the paper's approximations (28) and (29)."""
    high, low = np.linspace(3.2, 50, 200), np.linspace(-30, 3, 200)
    markers = at_theorem_3(50, range(5, 51, 5), "sum_rate")
    at_high = [
        Series("Theorem 3", high, theory.max_sum_rate(50, high), markers),
        Series("approximation (28)", high, theory.high_snr_approximation(high)[1], line="--"),
    ]
    at_low = []
    for colour, count in enumerate((10, 50, 200)):
        markers = at_theorem_3(count, range(-30, 1, 5), "sum_rate")
        approximate = theory.low_snr_approximation(count, low)[1]
        at_low.append(Series(f"$n$ = {count}", low, theory.max_sum_rate(count, low), markers, colour=colour))
        at_low.append(Series(f"$n$ = {count}, (29)", low, approximate, line="--", colour=colour, in_legend=False))
    at_low.append(Series("approx. (29)", line="--", colour=NEUTRAL))
    at_low.append(Series(r"$e^{-1}\log_2 e$", (-30, 3), [theory.low_snr_limit()] * 2, line=":", colour=NEUTRAL))
    shared = {"xlabel": SNR_LABEL, "ylabel": MAX_RATE_LABEL}
    return [
        Panel("(a) high SNR, $n$ = 50", at_high, shared),
        Panel("(b) low SNR", at_low, shared, {"loc": "lower right"}),
    ]


def _backoff_panels(measure: str, label: str) -> list[Panel]:
    """A measure of the steady state over q_0, for several cutoff phases and for several numbers of nodes."""

    def series(name: str, network: Network, mu: float, cutoff: int, curve: np.ndarray, marked: np.ndarray) -> Series:
        shape = 0.5 ** np.arange(cutoff + 1)
        values = [getattr(theory.steady_state(network, mu, prob * shape), measure) for prob in curve]
        markers = [Marker(prob, network, mu, tuple((prob * shape).tolist()), measure) for prob in marked]
        return Series(name, curve, values, markers)

    curve, marked = np.geomspace(1e-3, 1, 150), np.geomspace(1e-3, 1, 10)
    by_cutoff = [series(f"$K$ = {cutoff}", Network(50, 10), 1.0, cutoff, curve, marked) for cutoff in (0, 2, 4, 6)]
    curve, marked = np.linspace(0.005, 1, 100), np.linspace(0.1, 1, 10)
    by_count = [series(f"$n$ = {count}", Network(count, 0), 0.01, 0, curve, marked) for count in (20, 50, 100)]
    shared = {"xlabel": "initial transmission probability $q_0$", "ylabel": label}
    return [
        Panel(r"(a) $n$ = 50, $\mu$ = 1, $\rho$ = 10 dB, $q_i = q_0/2^i$", by_cutoff, shared | {"xscale": "log"}),
        Panel(r"(b) $K$ = 0, $\mu$ = 0.01, $\rho$ = 0 dB", by_count, shared),
    ]


def figure_6() -> list[Panel]:
    return _backoff_panels("success_prob", "steady-state point $p_A$")


def figure_7() -> list[Panel]:
    return _backoff_panels("throughput", r"throughput $\hat\lambda_\mathrm{out}$ (packets/slot)")


def figure_8() -> list[Panel]:
    """The sum rate over the threshold, at the best q for each."""
    thresholds = np.geomspace(1e-3, 1e3, 400)
    series = []
    for db in (-10, 0, 10, 20):
        curve = theory.max_throughput(50, db, thresholds) * bits_per_packet(thresholds)
        markers = [at_theorem_2(mu, 50, db, mu, "sum_rate") for mu in np.geomspace(1e-3, 1e3, 13)]
        series.append(Series(rf"$\rho = {db}$ dB", thresholds, curve, markers))
    axes = {"xscale": "log", "xlabel": THRESHOLD_LABEL, "ylabel": "sum rate $R_s$ (bit/s/Hz)"}
    return [Panel("$n$ = 50, $K$ = 0, $q_0 = q_0^*$", series, axes)]


def figure_9() -> list[Panel]:
    """The maximum sum rate of two groups of nodes, over the ratio of their SNRs."""
    ratios_db = np.linspace(0, 30, 61)
    series = []
    for db in (0, 10, 15, 20):
        networks = [Network(50, two_group_levels(50, db, ratio_db)) for ratio_db in ratios_db]
        optima = [theory.optimum(network) for network in networks]
        markers = [
            Marker(ratio_db, network, best.threshold, tuple(best.transmit_probs.tolist()), "sum_rate")
            for ratio_db, network, best in zip(ratios_db[::10], networks[::10], optima[::10], strict=True)
        ]
        series.append(Series(rf"$\bar\rho$ = {db} dB", ratios_db, [best.sum_rate for best in optima], markers))
    axes = {"xlabel": r"SNR ratio $\rho_1/\rho_2$ (dB)", "ylabel": MAX_RATE_LABEL, "ylim": (0.4, 2.15)}
    return [Panel("$n_1 = n_2$ = 25, $K$ = 0", series, axes, {"ncols": 2, "loc": "upper left", "columnspacing": 0.8})]
