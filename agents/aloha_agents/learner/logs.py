"""A run's log for TensorBoard. Training does not depend on it."""

from pathlib import Path

from stable_baselines3.common.logger import KVWriter, Logger, SummaryWriter, TensorBoardOutputFormat

from aloha_agents import runs
from aloha_baselines.aids import optional


class _MarkedLog(TensorBoardOutputFormat):
    """Its file has a name by which an overwrite tells it from a user's own logs."""

    def __init__(self, folder: Path) -> None:
        self.writer, self._is_closed = SummaryWriter(folder, filename_suffix=runs.LOG_SUFFIX), False


class _TensorBoard(KVWriter):
    """Writes until its first failure."""

    def __init__(self, folder: Path) -> None:
        self._aid = f"the TensorBoard log in {str(folder)!r}"
        self._writer: TensorBoardOutputFormat | None = None
        with optional(self._aid):
            self._writer = _MarkedLog(folder)

    def write(self, key_values: dict[str, object], key_excluded: dict[str, tuple[str, ...]], step: int = 0) -> None:
        writer, self._writer = self._writer, None
        if writer is not None:
            with optional(self._aid):
                writer.write(key_values, key_excluded, step)
                self._writer = writer

    def close(self) -> None:
        if self._writer is not None:
            with optional(self._aid):
                self._writer.close()


def tensorboard_logger(folder: Path) -> Logger:
    return Logger(str(folder), [_TensorBoard(folder)])
