"""The manual's pictures, by the names of their files in docs/pictures."""

import functools
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from PIL import Image

import aloha_agents
from aloha_baselines.figures import draw_figures
from aloha_env import Timeline
from aloha_env.tasks import ALL_TASKS
from aloha_env.vector import AlohaVectorEnv
from manual import hero, learned
from manual.names import ROOT, short_name

FOLDER = ROOT / "docs" / "pictures"
_COLOURS = 48
CHANGING = Timeline([40] * 14 + [25] * 13 + [50] * 13, [20] * 14 + [-2] * 13 + [12] * 13)
JOINING = [(0, None)] * 4 + [(slot, None) for slot in (500, 700, 900, 1100)]
# For each short name: the options of its picture, and the steps after which it shows a frame.
SCENES: dict[str, tuple[dict[str, Any], range | list[int]]] = {
    "main": ({"num_nodes": 40, "snr_db": 15}, [30]),
    "paper": ({}, [30]),
    "drift": ({"scenario": lambda rng: CHANGING}, range(1, 41)),
    "counts": ({"num_nodes": 40, "snr_db": 5}, [99]),
    "fair": ({}, [30]),
    "groups": ({"snr_db": 15, "snr_ratio_db": 15}, [30]),
    "sic": ({"num_nodes": 30, "snr_db": 10}, [30]),
    "traffic": ({"num_nodes": 300, "snr_db": 15, "num_bursts": 1, "latest_burst_slot": 30_000}, [15]),
    "channel": ({"num_nodes": 40, "snr_db": 15, "fading_correlation": 0.99, "snr_spread_db": 3}, [30]),
    "nodes": ({}, [600]),
    "churn": ({"schedule": JOINING, "max_episode_steps": 1500}, range(32, 1500, 32)),
    "noma": ({"snr_db": [5, 7, 9, 12, 14, 16, 18, 21, 23, 25]}, [600]),
    "coexist": ({"legacy": ["tdma:10010", "window:6"]}, [600]),
    "rach": ({"num_nodes": 30_000}, [500]),
    "lte": ({"num_nodes": 30_000}, [1500]),
}


def _frames(task_id: str) -> Iterator[Image.Image]:
    """Of the shipped agent. The last frame comes early if the episode ends."""
    options, shown = SCENES[short_name(task_id)]
    envs, policy = AlohaVectorEnv(1, task_id, render_mode="rgb_array", **options), aloha_agents.load(task_id)
    policy.set_random_seed(0)
    (observations, _), state = envs.reset(seed=0), None
    for step in range(1, shown[-1] + 1):
        actions, state = policy.predict(observations, state)
        observations, _, (ended,), *_ = envs.step(actions)
        if step in shown or ended:
            yield Image.fromarray(envs.render()[0])
        if ended:
            return


def _save(frames: list[Image.Image], stem: Path, milliseconds: int | list[int] = 300) -> None:
    """One frame as a PNG file, or several as a GIF. They share a palette, so that a GIF holds only what changes."""
    samples = frames[:: max(len(frames) // 6, 1)]
    width, height = frames[0].size
    sheet = Image.new("RGB", (width, height * len(samples)))
    for index, frame in enumerate(samples):
        sheet.paste(frame, (0, height * index))
    palette = sheet.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=1)
    first, *others = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    if others:
        path = stem.with_suffix(".gif")
        first.save(path, optimize=True, save_all=True, append_images=others, duration=milliseconds, loop=0)
    else:
        first.save(stem.with_suffix(".png"), optimize=True)


def _draw_task(task_id: str, stem: Path) -> None:
    _save(list(_frames(task_id)), stem)


def _draw_hero(stem: Path) -> None:
    frames, milliseconds = zip(*hero.frames(), strict=True)
    _save(list(frames), stem, list(milliseconds))


def _draw_learned(stem: Path) -> None:
    stem.with_suffix(".png").write_bytes(learned.picture())


def _draw_figure(figure: str, slots: int, stem: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copyfile(draw_figures(folder, [figure], slots=slots)[0], stem.with_suffix(".png"))


# Each draws to a path, to which it adds the suffix.
OF_AGENTS: dict[str, Callable[[Path], None]] = {
    "hero": _draw_hero,
    "learned": _draw_learned,
    **{short_name(task_id): functools.partial(_draw_task, task_id) for task_id in ALL_TASKS},
}
# These take minutes, and change only with the simulator.
OF_THE_MODEL: dict[str, Callable[[Path], None]] = {
    "approximation": functools.partial(_draw_figure, "approximation", 2 * 10**7),
    "channel_loss": functools.partial(_draw_figure, "channel", 10**6),
}
