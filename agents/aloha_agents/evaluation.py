"""One policy beside the main baselines, on unseen networks."""

import os
from collections.abc import Mapping, Sequence
from typing import Unpack

from aloha_agents.external.outside import open_runs, own_task, specs_of
from aloha_agents.external.trained_options import as_played
from aloha_agents.loading import load, names_task
from aloha_baselines.evaluation import protocol
from aloha_baselines.evaluation.comparison import Comparison, Contest
from aloha_baselines.evaluation.policy_spec import PolicySpec
from aloha_baselines.records import Results
from aloha_baselines.registry import featured_baselines
from aloha_baselines.reporting.results_table import ResultsTable
from aloha_baselines.storage import user_path
from aloha_baselines.tuning_files import Tuning, check_tuning_applies
from aloha_env.option_types import TaskOptions
from aloha_env.tasks import MAIN_TASK, Task, make_task, refuse_misspelt_arguments


def evaluate(
    source: object,
    *,
    task: str | None = None,
    episodes: int = protocol.TEST_EPISODES,
    validation: bool = False,
    trust_pickle: bool = False,
    tuned: Tuning | None = None,
    progress: bool | None = None,
    **options: Unpack[TaskOptions],
) -> ResultsTable:
    """Score one policy on the protocol's test episodes, beside an oracle and the main baselines.

    Args:
        source: a run's folder, a folder of seeds, a policy file, the task id of a shipped agent, a model, an `Agent`,
            a factory, or "module:name" for one of the last three.
        task: an id or "module:Id". By default, the task that the policy was trained on.
        episodes: the number of test episodes.
        validation: play validation episodes in their place. Use it while you tune.
        trust_pickle: open a Stable-Baselines3 zip, which runs code from it.
        tuned: settings for the baselines, from `aloha_baselines.tune`.
        progress: whether to show a progress bar. By default, only in a terminal or a notebook.
        **options: the task's options. By default, those that the policy was trained with.

    Returns:
        Results as from `benchmark`, which print as a table. The first row is the policy's, under the name "learned".

    Example:
        >>> results = evaluate("SlottedAlohaPaper-v0", episodes=32)
        >>> round(results["rows"][0]["score"]["value"], 1)
        1.0
    """
    if task is None and names_task(source):
        task = str(source)
    named_task = None if task is None else make_task(task)  # Its module may define the view of a stored policy.
    refuse_misspelt_arguments(evaluate, options)
    runs = _opened(source, trust_pickle)
    trained_on = named_task or own_task(runs[0])
    if trained_on is None:
        raise ValueError(f"the policy names no task: give one, as in --task {MAIN_TASK} (task= in Python)")
    played = as_played(trained_on, runs, options, shares_feedback=True)
    check_tuning_applies(tuned, [played])
    baselines = featured_baselines(played, tuned)
    return ResultsTable(evaluate_beside(runs, played, baselines, episodes, progress, validation))


def _opened(source: object, trust_pickle: bool) -> list[object]:
    is_missing = isinstance(source, str | os.PathLike) and not user_path(source).exists()
    if is_missing and ":" not in str(source):
        return [load(str(source))]  # It names a shipped agent, or the error suggests one.
    return open_runs("learned", source, trust_pickle, [])


def evaluate_beside(
    runs: Sequence[object],
    task: Task,
    baselines: Mapping[str, PolicySpec],
    episodes: int,
    progress: bool | None = False,
    validation: bool = False,
) -> Results:
    policies = {"learned": specs_of("learned", runs, task)} | {name: [spec] for name, spec in baselines.items()}
    contest = Contest(task, policies, baselines=list(baselines))
    return Comparison([contest], episodes, grid_episodes=0, validation=validation).play(progress=progress)
