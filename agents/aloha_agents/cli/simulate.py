"""The commands about one network: `optimum` and `simulate`."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from tqdm import tqdm

import aloha_env
from aloha_agents.cli.options import NETWORK
from aloha_baselines import storage
from aloha_baselines.reporting.tables import align
from aloha_env import Burst, Network, checks, theory
from aloha_env.theory.arguments import backoff_shape

_MOST_DEFAULT_WARMUP = 10**7
_NOTABLE_GAP = 0.02


def _network(options: dict[str, Any]) -> Network:
    if "snr_db" not in options or ("num_nodes" not in options and not isinstance(options["snr_db"], list)):
        raise ValueError("describe the network with --num-nodes and --snr-db, or with --nodes FILE")
    given = {name: options[name] for name in NETWORK if name in options}
    if ends := options.get("burst"):
        if len(ends) % 2:
            raise ValueError(f"burst takes pairs of a start and a duration, got {checks.show(ends)}")
        given = {"arrival_rate": 0.0, "bursts": list(map(Burst, ends[::2], ends[1::2])), **given}
    return Network(**given)


def _shape(options: dict[str, Any]) -> np.ndarray:
    if "backoff" in options:
        return backoff_shape(options["backoff"])
    if "backoff_ratio" in options and "cutoff_phase" not in options:
        raise ValueError("backoff_ratio needs a cutoff_phase")
    cutoff = checks.whole_number("cutoff_phase", options.get("cutoff_phase", 0), 0, checks.MAX_CUTOFF_PHASE)
    return backoff_shape(
        checks.number("backoff_ratio", options.get("backoff_ratio", 0.5), 1e-15, 1) ** np.arange(cutoff + 1)
    )


def _title(network: Network) -> str:
    levels = network.snr_db
    snr = f"{levels:g} dB" if isinstance(levels, float) else f"{min(levels):g} to {max(levels):g} dB"
    load = "saturated" if network.saturated else f"{network.arrival_rate:g} packets per slot per node"
    load += f" and {len(network.bursts)} burst(s)" * bool(network.bursts)
    return f"{network.num_nodes:,} node{'s' * (network.num_nodes > 1)} at {snr}, {network.receiver} receiver, {load}"


def _list(values: Any) -> str:
    return " ".join(f"{value:.5g}" for value in values)


def optimum(options: dict[str, Any]) -> None:
    network, shape = _network(options), _shape(options)
    memoryless = theory.memoryless_optimum(network)
    found: dict[str, Any] = {"paper_optimum": None, "memoryless_optimum": memoryless, "scheduled_ceiling": None}
    notes, best, maximum = [], memoryless, None
    if network.receiver == "sic":
        notes.append("Theorems 2-3 and the ceiling do not hold for SIC. This setting has no backoff.")
    else:
        best = found["paper_optimum"] = theory.optimum(network, shape)
        maximum = theory.optimum(network).sum_rate
        if not best.attains_maximum:
            notes.append(f"Theorem 2 asks for q_0 > 1 with this shape. A milder backoff reaches C = {maximum:.5g}.")
        if memoryless.sum_rate > (1 + _NOTABLE_GAP) * maximum:
            notes.append(
                f"The paper's formula assumes many nodes, and is {1 - maximum / memoryless.sum_rate:.0%} low here. "
                "Without backoff, the memoryless optimum is the exact best setting and rate."
            )
        if best.transmit_probs[-1] == 1 > shape[-1]:
            notes.append("At this SNR the optimum is to send in every slot, so the backoff shape is not used.")
        try:
            found["scheduled_ceiling"] = theory.scheduled_ceiling(network)
        except ValueError as reason:
            notes.append(f"No ceiling: {reason}.")
    if options.get("json"):
        setting = {key: getattr(best, key) for key in ("threshold", "transmit_probs", "throughput", "sum_rate")}
        content = {"network": network, **setting, "max_sum_rate": maximum, **found, "notes": notes}
        print(storage.to_json(storage.stamped("optimum", content)), end="")
        return
    lines = [["yardstick", "sum rate", "throughput", "threshold", "who sends"]]
    for key, result in found.items():
        if result is not None:
            who = f"{result.senders} at a time" if key == "scheduled_ceiling" else f"q = {_list(result.transmit_probs)}"
            numbers = (f"{value:.5g}" for value in (result.sum_rate, result.throughput, result.threshold))
            lines.append([key.replace("_", " "), *numbers, who])
    print(f"{_title(network)}\n\nSet threshold = {best.threshold:.5g} and q = {_list(best.transmit_probs)}")
    print(f"({best.method})\n\n{align(lines)}", *notes, sep="\n")


def _setting(options: dict[str, Any], network: Network) -> tuple[float, np.ndarray]:
    shape = _shape(options)
    if "transmit_probs" in options:
        if "threshold" not in options:
            raise ValueError("transmit_probs needs a threshold; leave both out for the optimum")
        probs = checks.transmit_probs(options["transmit_probs"])
        if len(probs) > 1 and len(shape) > 1:
            raise ValueError("give all of transmit_probs, or q_0 with a backoff shape; got both")
        return checks.threshold(options["threshold"]), probs * shape
    if "threshold" in options and network.saturated and network.receiver == "collision" and len(shape) == 1:
        return checks.threshold(options["threshold"]), shape / network.num_nodes
    has_theorems = network.saturated and network.receiver == "capture"
    if "threshold" in options and has_theorems and network.equal_snrs:
        mu = checks.threshold(options["threshold"])
        return mu, theory.optimal_transmit_probs(network.num_nodes, network.snr_db, mu, shape)
    if "threshold" not in options and has_theorems:
        best = theory.optimum(network, shape)
    elif "threshold" not in options and network.saturated and network.receiver == "sic" and len(shape) == 1:
        best = theory.memoryless_optimum(network)
    else:
        raise ValueError("no default setting is known for this network: give --threshold and --transmit-probs")
    return best.threshold, best.transmit_probs


def simulate(options: dict[str, Any]) -> None:
    network = _network(options)
    threshold, probs = _setting(options, network)
    slots = checks.whole_number("slots", options.get("slots", 10**6), 1, checks.MAX_SLOTS)
    # A burst's start counts from the first slot, so a warm-up would hide it.
    settling = 0 if len(probs) == 1 or network.bursts else int(min(20 / probs[-1], _MOST_DEFAULT_WARMUP, 10 * slots))
    warmup = checks.whole_number("warmup_slots", options.get("warmup_slots", settling), 0, checks.MAX_SLOTS)
    seed, window = options.get("seed", 0), options.get("fairness_window", 1000)
    with tqdm(total=slots + warmup, unit="slot", unit_scale=True, delay=2, disable=options.get("quiet", False)) as bar:
        run = aloha_env.simulate(
            network, threshold, probs, slots, seed, warmup_slots=warmup, fairness_window=window, progress=bar.update
        )
    try:
        predicted, note = theory.steady_state(network, threshold, probs), None
        if predicted.bistable:
            note = "These queues would stay full if they ever filled; the prediction is for the good operating point."
        elif abs(run.sum_rate - predicted.sum_rate) > max(_NOTABLE_GAP * run.sum_rate, 4 * run.sum_rate_se):
            note = "The prediction assumes many nodes with independent phases, which is a poor fit here."
    except ValueError as reason:
        predicted, note = None, f"No prediction: {str(reason).removesuffix('; use simulate')}."
    if any(burst.start_slot + burst.duration_slots > slots + warmup for burst in network.bursts):
        warnings.warn(f"the run ends after {slots + warmup:,} slots, before a burst does", stacklevel=1)
    if options.get("json"):
        setting = {"threshold": threshold, "transmit_probs": probs, "seed": seed, "warmup_slots": warmup}
        content = {"network": network, **setting, "measured": run, "predicted": predicted, "note": note}
        print(storage.to_json(storage.stamped("simulation", content)), end="")
        return
    lines = [["", "measured", "standard error", "predicted"]]
    for key in ("success_prob", "throughput", "sum_rate"):
        expected = f"{getattr(predicted, key):.5g}" if predicted else "-"
        lines.append([key, f"{getattr(run, key):.5g}", f"{getattr(run, key + '_se'):.2g}", expected])
    for phase, share in enumerate(run.phase_occupancy[:10] if len(probs) > 1 else ()):
        lines.append(
            [f"phase {phase}", f"{share:.4f}", "", f"{predicted.phase_occupancy[phase]:.4f}" if predicted else "-"]
        )
    others = {"fairness": run.fairness, "mean_age": run.mean_age} | (
        dataclasses.asdict(run.traffic) if run.traffic else {}
    )
    for key, value in others.items():
        lines.append([key, "-" if value is None else format(value, "," if isinstance(value, int) else ".5g"), "", ""])
    print(f"{_title(network)}\nthreshold = {threshold:.5g}, q = {_list(probs)}")
    print(
        f"{slots:,} slots after {warmup:,} of warm-up, seed {seed}\n\n{align(lines)}", *filter(None, [note]), sep="\n"
    )
