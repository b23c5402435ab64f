import dataclasses
import json

import gymnasium
import numpy as np
import pytest
from helpers import MAIN, NODES, assert_equal_trees

import aloha_env
from aloha_env import Network, register_task
from aloha_env.sb3 import AlohaVecEnv
from aloha_env.tasks import ALL_TASKS, TASKS

pytestmark = pytest.mark.usefixtures("registries")


def episode(env):
    return [env.reset(seed=3), *(env.step(np.zeros(env.action_space.shape)) for _ in range(7))]


def test_a_registered_task_is_its_base_with_those_options():
    options = {"num_nodes": 80, "reward": lambda info: -info["throughput"], "max_episode_steps": 7, "cutoff_phase": 1}
    register_task("MyCell-v0", base="SlottedAlohaDrift-v0", **options)
    assert_equal_trees(episode(gymnasium.make("MyCell-v0")), episode(gymnasium.make("SlottedAlohaDrift-v0", **options)))
    ours = episode(gymnasium.make_vec("MyCell-v0", 2))
    assert_equal_trees(ours, episode(gymnasium.make_vec("SlottedAlohaDrift-v0", 2, **options)))
    assert ours[-1][3].all()
    assert [AlohaVecEnv(task).get_attr("max_episode_steps") for task in ("MyCell-v0", MAIN)] == [[7], [100]]
    assert json.loads(gymnasium.spec("MyCell-v0").to_json())["kwargs"] == {"task_id": "MyCell-v0"}


def test_registered_options_are_defaults_and_pass_down():
    register_task("Parent-v0", num_nodes=80, snr_db=5)
    register_task("Child-v0", "Parent-v0", snr_db_range=(20, 20))
    for options, expected in [({}, (80, 20)), ({"num_nodes": 7}, (7, 20))]:
        info = gymnasium.make("Child-v0", **options).reset()[1]
        assert (info["num_nodes"], info["snr_db"]) == expected
    assert TASKS["Child-v0"].registration.lineage == ("Child-v0", "Parent-v0", MAIN)


def test_a_grid_is_inherited_only_while_it_spans_the_networks():
    register_task("Slower-v0", slots_per_step=50)
    register_task("Pinned-v0", num_nodes=80)
    register_task("Gridded-v0", num_nodes=80, grid=[{"snr_db": 0}])
    assert [len(TASKS[name].grid) for name in ("Slower-v0", "Pinned-v0", "Gridded-v0")] == [15, 0, 1]


def test_the_fields_of_any_dataclass_are_options():
    @dataclasses.dataclass
    class Ring:
        ring_nodes: int = 4

        def __call__(self, rng):
            return Network(self.ring_nodes, 10)

    register_task("Ring-v0", scenario=Ring())
    assert gymnasium.make("Ring-v0", ring_nodes=9).reset()[1]["num_nodes"] == 9


def test_a_task_with_many_agents():
    register_task("Crowd-v0", NODES, num_nodes=3, broadcast=True)
    observations, _ = aloha_env.parallel_env(task="Crowd-v0").reset()
    assert [seen.shape for seen in observations.values()] == [(7,)] * 3
    assert "Crowd-v0" not in TASKS
    with pytest.raises(ValueError, match="has one agent"):
        aloha_env.parallel_env(task=MAIN)
    with pytest.raises(ValueError, match="has many agents"):
        AlohaVecEnv("Crowd-v0")


@pytest.mark.slow
def test_a_spawned_worker_needs_no_registration():
    register_task("MyCell-v0", scenario=lambda rng: Network(33, 10))
    envs = gymnasium.make_vec("MyCell-v0", 1, vectorization_mode="async", vector_kwargs={"context": "spawn"})
    assert envs.reset()[1]["num_nodes"] == [33]
    envs.close()


@pytest.mark.parametrize(
    ("task_id", "arguments", "message"),
    [
        ("Mine-v0", {"base": "SlottedAlohaDirft-v0"}, "unknown base .* did you mean 'SlottedAlohaDrift-v0'"),
        ("Mine-v0", {"base": "nowhere:Theirs-v0"}, "cannot load the module"),
        (MAIN, {}, "is taken"),
        (NODES, {}, "is taken"),
        ("CartPole-v1", {}, "is taken"),
        ("SlottedAloha", {}, "Gymnasium refuses"),
        ("my cell", {}, "a name such as"),
        ("mine:Cell-v0", {}, "a name such as"),
        ("Mine-v0", {"num_node": 3}, "did you mean 'num_nodes'"),
        ("Mine-v0", {"num_nodes": 0}, "num_nodes .* got 0"),
        ("Mine-v0", {"grid": [{"feedback": "full"}]}, "unknown reset option 'feedback'"),
        ("Mine-v0", {"grid": {"num_nodes": [1, 2]}}, "list of reset options"),
    ],
)
def test_a_bad_registration_leaves_nothing(task_id, arguments, message):
    before = {*ALL_TASKS, *gymnasium.registry}
    with pytest.raises(ValueError, match=message):
        register_task(task_id, **arguments)
    assert {*ALL_TASKS, *gymnasium.registry} == before


def test_options_that_change_the_networks_drop_the_grid_of_a_node_task(registries):
    aloha_env.register_task("Crowds-v0", NODES, grid=[{"num_nodes": 5}])
    assert [
        len(ALL_TASKS["Crowds-v0"].with_options(options).grid) for options in ({"energy_cost": 1}, {"snr_db": 3})
    ] == [1, 0]
