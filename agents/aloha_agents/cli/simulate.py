"""The command `simulate`: one network at one setting, measured beside predicted."""

import dataclasses

import numpy as np

import aloha_env
from aloha_agents.cli import networks
from aloha_agents.cli.flag_values import Given, pop_progress
from aloha_baselines import storage
from aloha_baselines.aids import progress_bar
from aloha_baselines.reporting.results_table import align
from aloha_env import Network, SimulationResult, checks, theory
from aloha_env.checks import InputError
from aloha_env.recommendation import NOTABLE_GAP
from aloha_env.simulation import other_runs, settling_slots
from aloha_env.theory import SteadyState
from aloha_env.theory.fairness import memoryless_node_throughput
from aloha_env.theory.theorems import theorem_2_probs
from aloha_env.units import bits_per_packet

_PHASES_SHOWN = 10
_UNITS = {
    "success_prob": "share of transmissions",
    "throughput": "packets/slot",
    "sum_rate": "bit/s/Hz",
    "fairness": "Jain's index",
    "transmissions_per_delivery": "",
    "mean_age": "slots (age of information)",
    **dict.fromkeys(["mean_delay", "p95_delay"], "slots"),
    **dict.fromkeys(["arrived", "delivered", "dropped", "given_up"], "packets"),
    **dict.fromkeys(["initial_backlog", "final_backlog", "mean_backlog"], "packets"),
}


def simulate(options: Given) -> None:
    network = networks.described_network(options)
    threshold, probs = _setting(options, network.on_paper_channel())
    slots = checks.whole_number("slots", options.get("slots", 10**6), 1, checks.MAX_SLOTS)
    warmup = options.get("warmup_slots")
    played = slots + checks.whole_number("warmup_slots", warmup or 0, 0, checks.MAX_SLOTS)
    for end in (burst.start_slot + burst.duration_slots for burst in network.bursts):
        if end > played:
            raise InputError(f"a burst ends in slot {end:,}, but the run after {played:,} slots: give more --slots")
    seed = options.get("seed", 0)
    window = options.get("fairness_window", checks.FAIRNESS_WINDOW)
    networks.compile_simulator(network)
    total = (slots + (settling_slots(network, probs, slots) if warmup is None else warmup)) * (
        1 + other_runs(network, slots)
    )
    with progress_bar(pop_progress(options), "simulating", "slot", total, unit_scale=True, delay=2) as bar:
        run = aloha_env.simulate(
            network, threshold, probs, slots, seed, warmup_slots=warmup, fairness_window=window, progress=bar.update
        )
    warmup = run.warmup_slots
    predicted, note = _prediction(network, threshold, probs, run)
    exact = None
    if predicted is not None and network.saturated and network.receiver == "capture" and probs[0] == probs[-1]:
        throughput = memoryless_node_throughput(network, threshold, probs[0]).sum()
        exact = throughput * bits_per_packet(threshold) / network.num_channels
    if options.get("json"):
        setting = {"threshold": threshold, "transmit_probs": probs, "seed": seed, "warmup_slots": warmup}
        content = {"network": network, **setting, "measured": run, "predicted": predicted, "note": note}
        print(storage.to_ascii_json("simulation", content | {"exact_sum_rate": exact}), end="")
        return
    print(f"{networks.title(network)}\nthreshold = {threshold:.5g}, q = {networks.listed(probs)}")
    if "threshold" not in options and network.receiver == "capture":
        print("(the paper's setting for its own channel; aloha-env optimum may know a better one)")
    print(f"{slots:,} slots after {warmup:,} of warm-up, seed {seed}\n\n{_table(network, run, predicted)}")
    if predicted is not None:
        print(_assumptions(network, probs))
    if exact is not None:
        print(f"Without backoff there is an exact formula too, which gives a sum rate of {exact:.5g} bit/s/Hz.")
    if note:
        print(note)


def _setting(options: Given, network: Network) -> tuple[float, np.ndarray]:
    """The threshold and q_0..q_K that were given, with the best ones for `network` in place of any that were not."""
    shape = networks.described_shape(options)
    threshold = checks.threshold(options["threshold"]) if "threshold" in options else None
    if "transmit_probs" in options:
        if threshold is None:
            raise InputError("transmit_probs needs a threshold; leave both out for the optimum")
        probs = checks.transmit_probs(options["transmit_probs"])
        if len(probs) > 1 and len(shape) > 1:
            raise InputError("give all of transmit_probs, or q_0 with a backoff shape; got both")
        return threshold, probs * shape
    if network.saturated and threshold is not None:
        if network.receiver == "collision" and len(shape) == 1:
            return threshold, shape / max(network.nodes_per_channel, 1)
        if network.receiver == "capture" and network.equal_snrs:
            return threshold, theorem_2_probs(network.nodes_per_channel, network.snr[0], threshold, shape)
    elif network.saturated and network.receiver == "capture":
        best = theory.optimum(network, shape)
        return best.threshold, best.transmit_probs
    elif network.saturated and network.receiver == "sic" and len(shape) == 1:
        best = theory.memoryless_optimum(network)
        return best.threshold, best.transmit_probs
    raise InputError("no default setting is known for this network: give --threshold and --transmit-probs")


def _prediction(
    network: Network, threshold: float, probs: np.ndarray, run: SimulationResult
) -> tuple[SteadyState | None, str | None]:
    """The theory's operating point if it has one, and a note if there is something to say of it."""
    try:
        predicted = theory.steady_state(network, threshold, probs)
    except InputError as reason:
        return None, f"No prediction: {str(reason).removesuffix('; use simulate')}."
    note = None
    if predicted.bistable:
        note = "These queues would stay full if they ever filled; the prediction is for the good operating point."
    elif abs(run.sum_rate - predicted.sum_rate) > max(NOTABLE_GAP * run.sum_rate, 4 * run.sum_rate_se):
        note = "The prediction assumes many nodes with independent phases, which is a poor fit here."
    return predicted, note


def _assumptions(network: Network, probs: np.ndarray) -> str:
    """What the predicted column rests on."""
    if network.receiver == "collision":
        if probs[0] == probs[-1]:
            return "The prediction is exact, for nodes that always have a packet and never back off."
        return "The prediction is an approximation, which takes the nodes' backoff phases to be independent."
    queues = "nodes that always have a packet" if network.saturated else "queues that are stable and drop nothing"
    return (
        "The prediction is the paper's approximation for many nodes. It assumes independent backoff phases,\n"
        f"Rayleigh fading that is new in each slot, and {queues}."
    )


def _table(network: Network, run: SimulationResult, predicted: SteadyState | None) -> str:
    lines = [["", "measured", "standard error", "predicted", "unit"]]
    for name in ("success_prob", "throughput", "sum_rate"):
        expected = "-" if predicted is None else f"{getattr(predicted, name):.5g}"
        lines.append([name, f"{getattr(run, name):.5g}", f"{getattr(run, name + '_se'):.2g}", expected, _UNITS[name]])
    if len(run.phase_occupancy) > 1:
        for phase, share in enumerate(run.phase_occupancy[:_PHASES_SHOWN]):
            expected = "-" if predicted is None else f"{predicted.phase_occupancy[phase]:.4f}"
            lines.append([f"phase {phase}", f"{share:.4f}", "", expected, "share of nodes"])
    others = {"fairness": run.fairness, "mean_age": run.mean_age}
    if run.traffic:
        others |= dataclasses.asdict(run.traffic)
    if network.max_attempts:
        others["given_up"] = run.given_up
    for name, value in others.items():
        text = "-" if value is None else format(value, "," if isinstance(value, int) else ".5g")
        lines.append([name, text, "", "", _UNITS[name]])
    return align(lines)
