"""Playing a baseline on the first of the validation episodes."""

from helpers import summarise_baseline

from aloha_baselines.benchmark import protocol


def seeds(episodes=24):
    return protocol.episode_seeds(protocol.VALIDATION_SEEDS, episodes)


def scores(task_id, name, episodes=24, **options):
    """The score of each episode."""
    return summarise_baseline(task_id, name, seeds(episodes), **options)["score"]
