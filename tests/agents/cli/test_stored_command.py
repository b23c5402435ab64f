"""The command that a run stores must lead to the same run."""

import contextlib
import shlex
import sys
from dataclasses import dataclass, field

import numpy as np
import pytest
from helpers import ROOT, TASK_IDS, python

import aloha_agents
import aloha_env
from aloha_agents.cli.arguments import read_arguments
from aloha_agents.flags import as_words
from aloha_agents.learner.plans import make_plan
from aloha_agents.recipes.recipe import training_options
from aloha_env.options import Number, option
from aloha_env.tasks import ALL_TASKS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MAIN, NODES, CHURN, COEXIST = (f"SlottedAloha{name}-v0" for name in ("", "Nodes", "Churn", "Coexist"))


def throughput(info):
    return info["throughput"]


@dataclass(frozen=True)
class Weighted:
    weight: float = option(1.0, Number(-10, 10), "The worth of a packet.")

    def __call__(self, info):
        return self.weight * info["throughput"]

    @staticmethod
    def plain(info):
        return info["throughput"]


WEIGHTED = Weighted()


def repeated(plan):
    name, options = read_arguments(shlex.split(plan.command)[1:])
    assert name == "train"
    return make_plan(options.pop("task"), options.pop("recipe"), options.pop("seed"), options)


def assert_repeats(plan):
    again = repeated(plan)
    assert (again.task.options(), again.recipe, again.seed) == (plan.task.options(), plan.recipe, plan.seed)
    assert again.task.changes.keys() == plan.task.changes.keys()


def allowed_values(name, declared):
    """Of an option's default, None, its names, and some numbers from its range, those that it allows."""
    candidates = [declared.default, None, True, False, (), *declared.values.names]
    numbers = getattr(declared.values, "item", declared.values)
    if isinstance(numbers, Number):
        for number in (numbers.low, numbers.low + 1 / 3, numbers.high):
            candidates += [number, [number], (numbers.low, number)]
    allowed = []
    for value in candidates:
        with contextlib.suppress(ValueError):
            declared.check(name, value)
            allowed.append(value)
    return [value for value in allowed if not callable(value)]


@pytest.mark.parametrize("task_id", TASK_IDS)
def test_every_option_of_every_task_is_read_as_it_was_written(task_id):
    declared = ALL_TASKS[task_id].declared_options() | training_options()
    choices = {name: values for name in declared if (values := allowed_values(name, declared[name]))}
    assert declared.keys() - choices.keys() <= {"reward"}
    for turn in range(max(map(len, choices.values()))):
        options = {name: values[turn % len(values)] for name, values in choices.items()}
        read = read_arguments(["train", "--task", task_id, *as_words(options, declared)])[1]
        for name, value in options.items():
            assert declared[name].check(name, read[name]) == declared[name].check(name, value), name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task_id", "options"),
    [
        (MAIN, {"snr_db": np.array([-3.5, 1 / 3, 1e-7])}),
        (MAIN, {"snr_db": [4]}),
        (MAIN, {"snr_db_range": (-1e-5, 0), "load_range": None, "hidden": [8], "steps": 1e5}),
        (MAIN, {"scenario": "placed", "shadowing_db": 3}),
        (MAIN, {"reward": throughput}),
        (MAIN, {"reward": Weighted.plain}),
        (MAIN, {"reward": WEIGHTED, "weight": -2}),
        (MAIN, {"reward": f"{__name__}:throughput", "shaping": "none"}),
        (NODES, {"snr_db": range(-2, 3), "legacy": "backoff:4,2@-3", "broadcast": np.True_}),
        (COEXIST, {"legacy": []}),
        (COEXIST, {"legacy": ["tdma: 10010", "aloha:0.2"]}),
        (CHURN, {"schedule": "ramp"}),
        (CHURN, {"schedule": [(0, None), (0.0, 1e3), "20:", np.array([30, 40])]}),
        (CHURN, {"energy_cost": 0.5}),
        (CHURN, {"energy_cost": 0.5, "shaping": "turns"}),
    ],
)
def test_values_that_need_more_than_a_plain_word(task_id, options):
    assert_repeats(make_plan(task_id, None, 0, options))


def test_a_callable_that_cannot_be_imported_is_refused_by_name():
    plan = make_plan(MAIN, None, 0, {"reward": lambda info: 0})
    with pytest.raises(ValueError, match=r"reward must be a callable or 'module:callable', got '<test_a_callable"):
        repeated(plan)


def test_a_recipe_that_a_script_registered_is_written_out(registries):
    aloha_agents.register_recipe("mine", MAIN, gamma=0.25)
    plan = make_plan(MAIN, "mine", 0, {})
    assert "--recipe asymmetric --gamma 0.25" in plan.command
    assert_repeats(plan)


def test_the_plain_fields_of_a_family_from_outside(registries, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from own_family import BandTask

    del sys.modules["own_family"]

    @dataclass(frozen=True, kw_only=True)
    class Plain(BandTask):
        label: str = "a"
        limit: object = None
        weights: list = field(default=(1.0,))

    aloha_env.register_task("Plain-v0", Plain())
    for options in ({"label": "-x y", "limit": "high"}, {"limit": None, "weights": []}, {"limit": [[1, 2], [-3.5]]}):
        assert_repeats(make_plan("Plain-v0", None, 0, options))


@pytest.mark.slow
def test_a_function_of_the_script_that_trains(tmp_path):
    (tmp_path / "study.py").write_text(
        "from aloha_agents.learner.plans import make_plan\n"
        "def mine(info): return 0\n"
        "if __name__ == '__main__': print(make_plan(None, None, 0, {'reward': mine}).command)"
    )
    assert "--reward study:mine" in python(tmp_path / "study.py")
