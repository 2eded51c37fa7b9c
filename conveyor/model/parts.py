"""The stored parts of a fitted model, whose structure travels in its `state_dict`."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from conveyor.core.module import (
    SerializableModule,
    check_consistent,
    drop_described_options,
    is_built_in,
    lend_constants,
    module_list,
)
from conveyor.core.structure import build, describe_arguments
from conveyor.exceptions import ModelError, StateError
from conveyor.model import migration
from conveyor.model.blend import Blend
from conveyor.model.constraints.bounds import Bounds
from conveyor.model.constraints.relations import Relations
from conveyor.model.dense import conveyor  # noqa: F401 (A class can be loaded once its module is imported.)
from conveyor.model.panel.smoother import PanelSmoother
from conveyor.model.panel.windows import WindowSmoother
from conveyor.model.preprocessing.coding import Coding
from conveyor.model.preprocessing.columns import Columns
from conveyor.model.statistics.calibration import Calibration
from conveyor.model.statistics.trend import Trend
from conveyor.model.trees.boosted import BoostedTrees
from conveyor.model.uncertainty.scores.parameters import RepairParameters
from conveyor.nn.mixture import full_covariance, low_rank_covariance  # noqa: F401 (Likewise.)

FORMAT_VERSION = 4

_STRUCTURE_KEY = "structure"

# The spacing of floats near a column's centre may be this share of its expected error.
_MAX_STEP_PER_ERROR = 0.01
# A floor under that error, in standard deviations. Without it, any column that the others determine would
# need float64.
_MIN_ERROR = 0.01


class ModelParts(SerializableModule):
    """The modules of a fitted model. Without any, it takes on those of the `state_dict` loaded into it.

    `conveyor.model.steps` puts the parts to work.

    Args:
        columns: standardises the table's N columns, and selects the n that are modelled.
        blend: the conveyors.
        calibration: the errors on held-out cells of single rows.
        notes: plain data about the fit.
        coding: for categories and logarithms, if the table has any.
        trees: a module for the numbers and one for the categories, where trees help.
        relations: the exact linear relations, if any were found.
        bounds: those that were given for a soft or auto model.
        smoother: for a panel.
        repair_parameters: None takes the defaults.
        trend: for rows beyond those of the fit. Without one, as in formats 1 and 2, intervals do not widen
            there.
    """

    columns: Columns
    blend: Blend
    calibration: Calibration
    coding: Coding | None
    relations: Relations | None
    bounds: Bounds | None
    smoother: PanelSmoother | None
    trend: Trend | None

    def __init__(
        self,
        columns: Columns | None = None,
        blend: Blend | None = None,
        calibration: Calibration | None = None,
        notes: dict[str, Any] | None = None,
        coding: Coding | None = None,
        trees: Iterable[BoostedTrees] = (),
        relations: Relations | None = None,
        bounds: Bounds | None = None,
        smoother: PanelSmoother | None = None,
        repair_parameters: RepairParameters | Mapping[str, Any] | None = None,
        trend: Trend | None = None,
    ) -> None:
        super().__init__()
        self.register_module("columns", columns)
        self.register_module("blend", blend)
        self.register_module("calibration", calibration)
        self.register_module("coding", coding)
        self.register_module("relations", relations)
        self.register_module("bounds", bounds)
        self.register_module("smoother", smoother)
        self.register_module("trend", trend)
        self.trees = module_list(trees)
        self.notes = notes or {}
        if isinstance(repair_parameters, Mapping):
            repair_parameters = RepairParameters.from_json(repair_parameters)
        self.repair_parameters = repair_parameters or RepairParameters()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "repair_parameters" in state:
            return
        # The pickle is of format 1 or 2, and may lack the later parts.
        self._modules = ModelParts()._modules | self._modules
        has_tails = self.columns is None or self.columns.tails is not None
        self.repair_parameters = RepairParameters.from_json(migration.former_repair_parameters(has_tails))
        migration.upgrade_unpickled_neurons(self)

    @property
    def takes_sequences(self) -> bool:
        """Whether its inputs are windows (..., time, N), whose rows fill each other."""
        return isinstance(self.smoother, WindowSmoother)

    def _check(self) -> None:
        (n,) = self.columns.active.shape
        coding = self.coding
        n_features = coding.n_features if coding else n
        n_numbers = coding.n_numbers if coding else n
        n_categories = coding.levels.count if coding and coding.levels else 0
        check_consistent(self.calibration.rmse.shape == (n,) and self.blend.in_features == n_features)
        check_consistent(coding is None or len(coding.order) == n)
        check_consistent(self.relations is None or self.relations.members.max() < len(self.columns.centre))
        check_consistent(
            self.bounds is None or self.bounds.censoring.shape == self.columns.clip_range.shape
        )
        check_consistent(self.smoother is None or len(self.smoother.column_weights) == n)
        check_consistent(self.trend is None or self.trend.members.max() < n)
        for trees in self.trees:
            check_consistent(trees.n_features == n_features and trees.n_categories == n_categories)
            check_consistent(len(trees.mixing_weights) == n_numbers and len(trees.error_ratio) == n)

    def _parts_by_dtype(self) -> list[list[nn.Module]]:
        return [self._neuron_parts(), self._column_parts()]

    def cast(self, dtype: torch.dtype, neuron_dtype: torch.dtype) -> Self:
        """Cast the conveyors and the trees to `neuron_dtype`, and all other parts to `dtype`, in place.

        The neurons see only standardised numbers, for which float32 is enough. A timestamp needs float64
        until its column's centre has been subtracted.
        """
        for part in self._column_parts():
            part.to(dtype)
        for part in self._neuron_parts():
            part.to(neuron_dtype)
        return self

    def _neuron_parts(self) -> list[nn.Module]:
        return [self.blend, *self.trees]

    def _column_parts(self) -> list[nn.Module]:
        return [part for name, part in self.named_children() if name not in ("blend", "trees")]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move or cast, but never so far that the fills would suffer.

        A precision matrix does not survive 16 bits, and a column far from zero does not survive 32.
        """
        if self.columns is None:
            return super()._apply(fn, recurse)
        is_mps = fn(torch.empty(0, dtype=torch.float32, device=self.columns.centre.device)).is_mps
        if is_mps:
            # MPS has no float64.
            self.cast(torch.float32, torch.float32)
        column_tensors = (
            tensor for part in self._column_parts() for tensor in part.state_dict(keep_vars=True).values()
        )
        kept_in_float64 = {*map(id, column_tensors)} if self._needs_float64() else set()

        def convert(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            if id(tensor) in kept_in_float64 and result.dtype != tensor.dtype:
                return tensor.to(result.device)
            if result.dtype in (torch.float16, torch.bfloat16):
                return tensor.to(result.device, torch.float32)
            return result

        return super()._apply(convert, recurse)

    def gather_constants(self) -> None:
        """Bring the constants to the buffers' device. `DataParallel` and FSDP move only what they know."""
        device = self.columns.centre.device
        if self.columns.active.device != device:
            lend_constants(self, device)

    def _needs_float64(self) -> bool:
        """Whether rounding some column's centre to float32 would add noticeably to its fills' error."""
        columns = self.columns
        if columns.centre.dtype != torch.float64 or columns.centre.is_meta:
            return False
        steps = torch.finfo(torch.float32).eps * columns.select_active(columns.centre / columns.scale).abs()
        return bool((steps > _MAX_STEP_PER_ERROR * self.calibration.rmse.clamp_min(_MIN_ERROR)).any())

    def _structure(self) -> dict[str, Any]:
        """The structure of the parts. A subclass of the calculator is described as a calculator."""
        return {"part": "Calculator", "arguments": describe_arguments(self, ModelParts)}

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """The model's tensors, and its structure as one more."""
        state = super().state_dict(*args, **kwargs)
        drop_described_options(self, state, kwargs.get("prefix", args[1] if len(args) > 1 else ""))
        return state

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        text = json.dumps({"version": FORMAT_VERSION, "model": self._structure()})
        destination[prefix + _STRUCTURE_KEY] = torch.tensor(
            list(text.encode()), dtype=torch.uint8, device="cpu"
        )

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        *args: Any,
    ) -> None:
        if prefix + _STRUCTURE_KEY in state_dict:
            self._load_structure(state_dict, prefix)
        elif self.columns is None:
            missing_keys.append(prefix + _STRUCTURE_KEY)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, strict, missing_keys, *args)

    def _load_structure(self, state_dict: Any, prefix: str) -> None:
        """Take on the structure in a state dict, so that torch can then copy its tensors."""
        saved = json.loads(bytes(state_dict.pop(prefix + _STRUCTURE_KEY).tolist()))
        refuse_newer_format(saved["version"])
        structure = saved["model"]
        if saved["version"] < FORMAT_VERSION:
            structure = migration.upgrade_state_dict(structure, saved["version"], state_dict, prefix)
        self.notes = structure["arguments"]["notes"]["plain"]
        self.repair_parameters = RepairParameters.from_json(
            structure["arguments"]["repair_parameters"]["plain"]
        )

        # Where the structure already fits, the parameters that an optimiser holds must stay.
        current = json.loads(json.dumps(self._structure()))
        if structure == current:
            return
        own_conveyors = self._conveyors_to_keep(structure, current)
        if own_conveyors:
            structure["arguments"]["blend"]["arguments"]["conveyors"] = []
        skeleton = build(structure)
        # Building gives an earlier format's structure its present form.
        if skeleton._structure() != current:
            self._take_modules(skeleton, own_conveyors, state_dict, prefix)

    def _conveyors_to_keep(self, saved: dict[str, Any], current: dict[str, Any]) -> list[Any]:
        """This model's conveyors, if they hold a user's modules and are like the saved ones."""
        if self.blend is None or all(map(is_built_in, self.blend.modules())):
            return []
        theirs, ours = (each["arguments"]["blend"]["arguments"]["conveyors"] for each in (saved, current))
        return list(self.blend.conveyors) if theirs == ours else []

    def _take_modules(
        self, skeleton: "ModelParts", own_conveyors: list[Any], state_dict: Any, prefix: str
    ) -> None:
        """Take on a skeleton's modules, with empty tensors. The dtype, device and freezing stay.

        Args:
            own_conveyors: those that the skeleton lacks, because loading cannot build them.
        """
        kept = {self, *nn.ModuleList(own_conveyors).modules()}
        for name, module in self.named_modules():
            if module not in kept and not is_built_in(module):
                raise StateError(
                    f"The state_dict is of a model with other modules, and would remove your "
                    f"{type(module).__name__} at {name}. Load it first, and then add your module."
                )
        shapes = {name: tensor.shape for name, tensor in skeleton.state_dict(prefix=prefix).items()}
        del shapes[prefix + _STRUCTURE_KEY]
        absent = shapes.keys() - state_dict.keys()
        if absent:
            raise StateError(f"The state_dict lacks {', '.join(sorted(absent))}. Load it whole.")
        # The shapes come from a file, and memory is about to be allocated for them.
        check_consistent(all(state_dict[name].shape == shape for name, shape in shapes.items()))

        is_empty = self.columns is None
        centre = state_dict[prefix + "columns.centre"] if is_empty else self.columns.centre
        logits = state_dict[prefix + "blend.logits"] if is_empty else self.blend.logits
        is_trainable = is_empty or any(parameter.requires_grad for parameter in self.parameters())
        skeleton.cast(centre.dtype, logits.dtype).to_empty(device=centre.device).requires_grad_(
            is_trainable
        )
        skeleton.blend.conveyors.extend(own_conveyors)
        self._modules.update(skeleton._modules)


def refuse_newer_format(version: int) -> None:
    if version > FORMAT_VERSION:
        raise ModelError(
            f"The model has format version {version}, which is newer than the {FORMAT_VERSION} "
            "that this Conveyor reads. Upgrade neural-conveyor."
        )
