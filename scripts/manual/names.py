"""Where the manual keeps things, and what it calls a task."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def short_name(task_id: str) -> str:
    """A task's name without its version, such as "channel"."""
    return re.sub(r"^SlottedAloha|-v\d+$", "", task_id).lower() or "main"
