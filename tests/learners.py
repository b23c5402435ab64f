"""The parts of a training run, for tests that look between its start and its end."""

from pathlib import Path

from aloha_agents.learner import loop
from aloha_agents.learner.calibration import calibrate
from aloha_agents.learner.envs import AgentRows
from aloha_agents.learner.plans import make_plan
from aloha_baselines.benchmark.copies import isolated


def rows_for(task_id, recipe=None, **options):
    """The environments as the learner sees them."""
    plan = make_plan(task_id, recipe, 0, options)
    return AgentRows(plan.task, plan.recipe, calibrate(plan.task, plan.recipe).units, seed=0)


def learner_for(task_id, recipe=None, **options):
    """A learner before its first step, and its monitor."""
    with isolated():
        return loop.prepare(make_plan(task_id, recipe, 0, options), Path("no such run"))


def next_rollout(learner):
    return learner.play(learner.actor_arrays(), done=0)
