"""The types of results and of tuned settings. They are plain dictionaries, as their JSON files hold them."""

from typing import Any, NotRequired, TypedDict

from aloha_env.core.rules import Definition, TaskDescription

# The options of one network of a task's grid, and a policy's mean "score" there.
GridPoint = dict[str, Any]
# A baseline's settings by name. Each is a number or a list of numbers.
SettingValues = dict[str, float | list[float]]


class Estimate(TypedDict):
    """A statistic, and the ends of its 95% interval."""

    value: float
    low: float
    high: float


class Trace(TypedDict):
    """The mean score in each step of an episode, and the slots that have been played when that step ends."""

    slots: list[int]
    score: list[float]


class BoundCheck(TypedDict):
    """A strict bound's name, its ratio to the reference, and whether the policy exceeded it, which is a bug."""

    name: str
    ratio: float
    exceeded: bool


class Row(TypedDict):
    """One policy's result on one task. Its numbers are means over the test episodes and the training runs.

    Attributes:
        task: the task's id.
        policy: the policy's name.
        kind: "oracle", "feedback", "fixed", "learned" or "user", or a label for what else it knows.
        extra_information: labels for what it saw or heard beyond the task's default. An agent's kind is then these.
        hand_made_features: for an agent that aloha-env trained, whether its inputs were designed for the task. None for
            any other policy, and in files from before this was recorded.
        resumed: likewise, whether one of its runs was resumed from a checkpoint.
        baseline: whether it is a registered baseline.
        shown: whether tables show it. Unless asked, they leave out minor baselines and all oracles but the best.
        tuned: for a baseline with settings, whether they were tuned for the task as it was played.
        sampled: whether its actions were sampled, and not the likeliest.
        policy_options: the task options that the policy brought along, such as its feedback.
        runs: the number of training runs.
        includes_training_variance: whether the intervals cover the spread between runs too.
        score: 1 + (reward - reference) / abs(reference) for an episode: their ratio, if the reference is positive.
        iqm: the interquartile mean of the episodes' scores.
        run_scores: each run's mean score.
        sum_rate: in bit/s/Hz.
        reference: in bit/s/Hz.
        rate_ratio: the sum rate over the reference, whatever the reward is.
        regret: the reference less the reward, summed over an episode's slots.
        slots_to_95: the slots before the score reaches 0.95 and stays there. None if it never does.
        trace: the score along an episode.
        metrics: the values of the task's metrics, by name.
        fair_enough: whether every metric is within its limits. Otherwise the score does not count.
        runs_within_limits: how many of its runs would count on their own. None in the files of earlier releases.
        bound: the check against the task's strict bound, if it has one.
        rival: the name of the best baseline that knows no more than an agent.
        difference: the score less that baseline's, paired by episode.
        grid: the score on each network of the task's grid.
        worst_cell: the one of those with the lowest score.
    """

    task: str
    policy: str
    kind: str
    extra_information: list[str]
    hand_made_features: bool | None
    resumed: bool | None
    baseline: bool
    shown: bool
    tuned: bool | None
    sampled: bool | None
    policy_options: dict[str, object]
    runs: int
    includes_training_variance: bool
    score: Estimate
    iqm: Estimate
    run_scores: list[float]
    sum_rate: float
    reference: float
    rate_ratio: float
    regret: float
    slots_to_95: int | None
    trace: Trace
    metrics: dict[str, float | None]
    fair_enough: bool
    runs_within_limits: int | None
    bound: BoundCheck | None
    rival: str | None
    difference: Estimate | None
    grid: list[GridPoint]
    worst_cell: GridPoint | None


class MetricDescription(TypedDict):
    """The fields of an `aloha_env.core.Metric` that a report needs."""

    name: str
    help: str
    unit: str
    heading: str
    number_format: str
    at_least: float | None
    at_most: float | None
    headline: str
    in_tables: bool
    trades_with_rate: bool


class ProtocolUsed(TypedDict):
    """How results were measured. They are `standard` with unchanged tasks and enough test episodes.

    Results of `validation=True` have the first validation seed as their `first_test_seed`.
    """

    version: int
    standard: bool
    episodes: int
    grid_episodes: int
    first_test_seed: int


class CurvePoint(TypedDict):
    """The score on validation episodes after some steps of training."""

    steps: int
    score: float


class Results(TypedDict):
    """What a benchmark or an evaluation found. The entries from `options` to `steady` are by task id.

    Attributes:
        protocol: how it was measured.
        versions: of aloha-env, Python and the libraries.
        options: the options that were changed.
        definitions: how a user registered the task. None for a built-in one.
        references: the name of what the score is measured against.
        metrics: what the task reports beside the score, with any limits.
        steady: whether the score of a step shows how well a policy has adapted.
        rows: one for each task and policy.
        learning_curve: in a run's file, its validation scores.
    """

    protocol: ProtocolUsed
    versions: dict[str, str]
    options: dict[str, dict[str, object]]
    definitions: dict[str, Definition | None]
    references: dict[str, str]
    metrics: dict[str, list[MetricDescription]]
    steady: dict[str, bool]
    rows: list[Row]
    learning_curve: NotRequired[list[CurvePoint]]


class ValidationScores(TypedDict):
    """A baseline's score on validation episodes, before and after tuning."""

    before: float
    after: float


class TunedSettings(TaskDescription):
    """What `tune` found for a task: the `settings` and the `validation_scores` of each baseline, by its name."""

    generations: int
    episodes: int
    settings: dict[str, SettingValues]
    validation_scores: dict[str, ValidationScores]
