"""A run's folder: its results, its logs, and what it needs to resume."""

import hashlib
import json
import shutil
import zlib
from pathlib import Path
from typing import Any

from conveyor.atomic import replacing
from conveyor.cli.runs.config import STEPS
from conveyor.exceptions import OptionError

# A run may be resumed elsewhere, and may be given longer to train.
_KEYS_THAT_MAY_CHANGE = (
    "table",
    "validation",
    "logger",
    "out",
    "device",
    "processes",
    "machines",
    "finetune.epochs",
    "finetune.patience",
    "finetune.trainer",
    "distil.trainer",
)
_CONTENTS_KEY = "the table's contents"


class RunFolder:
    """The files of one run.

    The results, which are written last, are model.safetensors, config.yaml and metrics.json. `checkpoints`
    has the run's settings, the model after each finished step, and Lightning's checkpoint of each
    training. `logs` has a folder for the run, and one for each training.
    """

    def __init__(self, config: dict[str, Any]) -> None:
        self.path = Path(config["out"])
        self.checkpoints = self.path / "checkpoints"
        self.logs = self.path / "logs"
        self.model = self.path / "model.safetensors"
        self._progress = self.checkpoints / "run.json"
        self._settings = _settings_of(config)

    def model_after(self, step: str) -> Path:
        return self.checkpoints / f"{step}.safetensors"

    def checkpoint_of(self, step: str) -> Path:
        return self.checkpoints / f"{step}.ckpt"

    @property
    def can_resume(self) -> bool:
        return self._progress.exists() and self.model_after("fit").exists()

    @property
    def is_finished(self) -> bool:
        """Whether the folder holds the results of these very settings."""
        progress = self._read_progress()
        # A key that an earlier release lacked counts as not given.
        is_same = all(progress["settings"].get(key) == value for key, value in self._settings.items())
        return bool(is_same and progress["finished"])

    def checksum(self) -> int:
        """Of all that a resumed run reads, so that machines can compare theirs."""
        checksum = 0
        for path in (self._progress, *self._checkpoint_paths()):
            if path.exists():
                checksum = zlib.crc32(path.read_bytes(), checksum)
        return checksum

    def check_same_run(self) -> None:
        """Raise unless the checkpoints were made with these settings."""
        earlier = self._read_progress()["settings"]
        changed = [
            key
            for key, value in self._settings.items()
            if earlier.get(key, value) != value and key not in _KEYS_THAT_MAY_CHANGE
        ]
        if changed:
            raise OptionError(
                f"The run in {self.path} cannot be resumed, since it differs in {', '.join(changed)}. "
                "Undo that, or leave out --resume to start anew."
            )

    def clear(self) -> None:
        """Remove an earlier run's checkpoints and logs. Its results stay until there are new ones."""
        for path in self._checkpoint_paths():
            path.unlink(missing_ok=True)
        for step in ("run", *STEPS):
            shutil.rmtree(self.logs / step, ignore_errors=True)

    def record_progress(self, *, finished: bool) -> None:
        self.checkpoints.mkdir(parents=True, exist_ok=True)
        self.write(self._progress, json.dumps({"settings": self._settings, "finished": finished}))

    @staticmethod
    def write(path: Path, text: str) -> None:
        with replacing(path) as scratch:
            scratch.write_text(text, "utf-8")

    def _checkpoint_paths(self) -> list[Path]:
        return [*map(self.model_after, ("fit", *STEPS)), *map(self.checkpoint_of, STEPS)]

    def _read_progress(self) -> dict[str, Any]:
        return json.loads(self._progress.read_text("utf-8"))


def _settings_of(config: dict[str, Any]) -> dict[str, Any]:
    """The config by dotted key, as it reads back from JSON, with a digest of its table."""
    with open(config["table"], "rb") as table:
        settings = {_CONTENTS_KEY: hashlib.file_digest(table, "sha256").hexdigest()}
    for key, value in config.items():
        if isinstance(value, dict):
            settings |= {f"{key}.{name}": item for name, item in value.items()}
        else:
            settings[key] = value
    return json.loads(json.dumps(settings, default=str))
