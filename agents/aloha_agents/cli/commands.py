"""The commands that train, judge and draw. Each takes the options that were given, and may return an exit status."""

from collections.abc import Callable
from pathlib import Path
from typing import cast

import aloha_agents
import aloha_baselines
from aloha_agents import runs
from aloha_agents.cli.flag_values import Given, pop_progress, say
from aloha_agents.cli.optimum import optimum
from aloha_agents.cli.simulate import simulate
from aloha_agents.flags import for_this_shell
from aloha_agents.learner.plans import read_plan, stored_task
from aloha_agents.recipes.registry import find_recipe
from aloha_baselines import storage
from aloha_baselines.records import Results
from aloha_baselines.reporting import tables
from aloha_baselines.reporting.results_table import align, as_text
from aloha_env.checks import InputError

# A share of the recipe's steps.
_SHORT_RUN = 0.2


def _status(results: Results) -> int:
    """Report the policies that exceeded a strict bound, and return the exit status."""
    lines = tables.bound_warnings(results["rows"])
    for line in lines:
        say(line)
    return 1 if lines else 0


def train(options: Given) -> int:
    options["progress"] = pop_progress(options)
    if "seeds" in options or "scheduler" in options:
        return _train_seeds(options)
    if (jobs := options.pop("jobs", 1)) != 1:
        raise InputError(f"jobs={jobs} does nothing for a single run: it shares out the runs of --seeds")
    folder = aloha_agents.train(**options)
    results = storage.read_results(folder / runs.RESULTS)
    print(f"{as_text(results)}\nThe run is in {folder}")
    if "steps" in options and not options.get("resume"):
        _mention_a_short_run(folder)
    return _status(results)


def _mention_a_short_run(folder: Path) -> None:
    plan = read_plan(folder / runs.CONFIG)
    steps, usual = plan["recipe"]["steps"], find_recipe(stored_task(plan), plan["recipe_name"]).steps
    if steps < _SHORT_RUN * usual:
        print(f"It had {steps:,} of the recipe's {usual:,} steps. A run this short can end worse than it began.")


def _train_seeds(options: Given) -> int:
    seeds = options.setdefault("seeds", [options.pop("seed", 0)])
    root = aloha_agents.train_seeds(**options)
    learned = []
    for seed in map(int, seeds):
        results = storage.read_results(root / f"seed-{seed}" / runs.RESULTS)
        own_row, *baseline_rows = results["rows"]
        learned.append(own_row | {"policy": f"seed {seed}"})
    results["rows"] = learned + baseline_rows
    tasks = ["--tasks", options["task"]] if ":" in options.get("task", "") else []
    advice = for_this_shell(["aloha-env", "benchmark", *tasks, "--policies", root, "baselines"])
    print(f"{as_text(results)}\nFor intervals with training variance: {advice}")
    return _status(results)


def evaluate(options: Given) -> int:
    as_json = options.pop("json", False)
    options["progress"] = pop_progress(options)
    results = cast(Results, aloha_agents.evaluate(**options))
    if as_json:
        print(storage.to_ascii_json("results", results), end="")
    else:
        print(as_text(results))
    return _status(results)


def benchmark(options: Given) -> int:
    options["progress"] = pop_progress(options)
    report = Path(options.setdefault("out", "results/benchmark"), "benchmark.html")
    if "policies" in options:
        options["policies"] = _policies_by_name(options["policies"])
    results = cast(Results, aloha_agents.benchmark(**options))
    print(f"{as_text(results)}\n\nThe report is {report}, beside the JSON, CSV, Markdown and LaTeX.")
    return _status(results)


def _policies_by_name(words: list[str]) -> dict[str, str]:
    """Each word is NAME=SOURCE, or a source that is its own name. A path may hold an equals sign too."""
    named = {}
    for word in words:
        name, _, source = word.partition("=")
        if not source or storage.user_path(word).exists():
            name = source = word
        name = name or source
        if name in named:
            raise InputError(f"two policies are called {name!r}: give them different names")
        named[name] = source
    return named


def tune(options: Given) -> None:
    options["progress"] = pop_progress(options)
    path = options.setdefault("out", "tuned.json")
    scores = aloha_baselines.tune(**options)["validation_scores"]
    lines = [[name, f"{score['before']:.4f}", f"{score['after']:.4f}"] for name, score in scores.items()]
    print(align([["baseline", "validation score before", "after"], *lines]))
    advice = for_this_shell(["--tuned", Path(path)])
    print(f"\nWrote {path}. To use it, give benchmark or evaluate {advice} and the same task options.")


def figures(options: Given) -> None:
    from aloha_baselines.figures import FIGURES, draw_figures  # It imports Matplotlib.

    options["progress"] = pop_progress(options)
    folder = options.pop("out", "figures")
    written = draw_figures(folder, [str(name) for name in options.pop("only", FIGURES)], **options)
    print(f"Wrote {len(written)} figure(s) to {folder}, each as PNG, PDF and CSV.")


def export(options: Given) -> None:
    print(f"Wrote {aloha_agents.export_sb3(options.pop('source'), options.pop('zip'), **options)}")


HANDLERS: dict[str, Callable[[Given], int | None]] = {
    handler.__name__: handler for handler in (train, evaluate, benchmark, tune, optimum, simulate, figures, export)
}
