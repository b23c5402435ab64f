"""Saying what to install when a job needs the libraries that the light install leaves out."""

import importlib.util

# Their names for pip, by their names for import.
_LIBRARIES = {"torch": "torch", "stable_baselines3": "stable-baselines3", "sb3_contrib": "sb3-contrib"}
_CPU_INDEX = "https://download.pytorch.org/whl/cpu"


def _is_installed(module: str) -> bool:
    """Look for a module without importing it, which would take seconds."""
    try:
        return importlib.util.find_spec(module) is not None
    except ImportError:
        return False


def require_torch_stack(job: str) -> None:
    """Raise a ModuleNotFoundError unless PyTorch and Stable-Baselines3 are there for the `job`, such as "training"."""
    missing = [module for module in _LIBRARIES if not _is_installed(module)]
    if not missing:
        return
    names = " ".join(_LIBRARIES[module] for module in missing)
    message = f"{job} needs libraries that are not installed. Add them with: pip install {names} tensorboard"
    if "torch" in missing:
        message += f" (on Linux, first run this to save gigabytes: pip install torch --index-url {_CPU_INDEX})"
    raise ModuleNotFoundError(message, name=missing[0])
