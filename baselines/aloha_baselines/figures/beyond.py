"""Figures that the paper lacks: where its approximation fails, what SIC gains, and what real channels cost."""

import numpy as np

from aloha_baselines.figures.paper import at_theorem_3
from aloha_baselines.figures.parts import NEUTRAL, SNR_LABEL, Marker, Panel, Series
from aloha_env import Network, theory
from aloha_env.families.common.references import equal_snr_references
from aloha_env.search import Search


def approximation_error() -> list[Panel]:
    """The simulated throughput over what Theorem 2 promises, by the number of nodes and the cutoff phase."""
    panels = []
    for letter, db in (("a", 10), ("b", 20)):
        mu = float(theory.optimal_threshold(50, db))
        series = []
        for cutoff in (0, 2, 4, 6, 8):
            markers = []
            for count in (3, 5, 10, 20, 30, 50, 70, 100, 150, 200, 500, 1000):
                probs = theory.optimal_transmit_probs(count, db, mu, 0.5 ** np.arange(cutoff + 1))
                if probs[0] < 1:  # Where its q_0 would exceed 1, the theorem promises nothing.
                    promised = float(theory.max_throughput(count, db, mu))
                    markers.append(Marker(count, Network(count, db), mu, tuple(probs.tolist()), "throughput", promised))
            series.append(Series(f"$K$ = {cutoff}", markers=markers))
        series.append(Series("Theorem 2", (3, 1000), (1, 1), line="--", colour=NEUTRAL))
        axes = {"xscale": "log", "xlabel": "nodes $n$", "ylabel": "simulated throughput / Theorem 2"}
        panels.append(Panel(rf"({letter}) $\rho$ = {db} dB, $\mu = \mu^*$, $q_i = \hat q_0/2^i$", series, axes))
    return panels


def capture_and_sic() -> list[Panel]:
    """The maximum sum rates of the SIC receiver and of the capture receiver, over the SNR."""
    snrs_db, marked = np.linspace(-10, 30, 81), np.arange(-10.0, 31, 5)
    series = []
    for count in (20, 50, 200):
        curve = equal_snr_references("sic", np.full(len(snrs_db), count), snrs_db, np.inf)
        best = equal_snr_references("sic", np.full(len(marked), count), marked, np.inf)
        markers = [
            Marker(db, Network(count, db, receiver="sic"), mu, (min(prob, 1.0),), "sum_rate")
            for db, mu, prob in zip(marked.tolist(), best.threshold, best.transmit_prob, strict=True)
        ]
        series.append(Series(f"SIC, $n$ = {count}", snrs_db, curve.sum_rate, markers, source="numerical"))
    markers = at_theorem_3(50, marked.tolist(), "sum_rate")
    series.append(Series("capture, $n$ = 50", snrs_db, theory.max_sum_rate(50, snrs_db), markers))
    axes = {"xlabel": SNR_LABEL, "ylabel": "maximum sum rate (bit/s/Hz)", "ylim": (0, 5.6)}
    legend = {"ncols": 2, "loc": "upper left", "columnspacing": 0.8}
    return [Panel("SIC: best memoryless setting; capture: Theorem 3", series, axes, legend)]


def _loss_of_theorem_3(x: float, network: Network) -> Marker:
    """A marker for what Theorem 3's setting loses to the best one that a search finds in the main task's actions."""
    threshold, probs = Search(network, 0.5 ** np.arange(4), lambda trial: trial.sum_rate, 20_000).best()
    best = Marker(x, network, threshold, tuple(probs.tolist()), "sum_rate")
    paper = theory.optimum(network.on_paper_channel())
    return Marker(x, network, paper.threshold, tuple(paper.transmit_probs.tolist()), "sum_rate", lost_from=best)


def real_channels() -> list[Panel]:
    """What Theorem 3's setting loses under a line of sight, and under fades that last."""
    label = "share of the best rate that is lost"
    axes = {"xscale": "symlog", "xlabel": "Rician factor $k$", "ylabel": label, "xlim": (-0.1, 60)}
    panels = []
    for letter, db in (("a", 0), ("b", 20)):
        series = []
        for correlation in (0, 0.9, 0.99, 0.999):
            markers = [
                _loss_of_theorem_3(k, Network(50, db, rician_k=k, fading_correlation=correlation))
                for k in (0, 1, 2, 5, 10, 20, 50)
            ]
            series.append(Series(f"$a$ = {correlation:g}", markers=markers))
        panels.append(Panel(rf"({letter}) Theorem 3's setting, $n$ = 50, $\rho$ = {db} dB", series, axes))
    return panels
