"""Conveyor's methods, by the names that the manual's tables give them."""

from typing import Any

from benchmarks.harness.cases import Case
from conveyor import ConveyorImputer

VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "carleman": {"method": "carleman"},
    "thorough": {"effort": "thorough"},
    "fast": {"effort": "fast"},
    "distilled": {"distil": True},
    **{method: {"method": method} for method in ("soft", "linear", "quasilinear", "soc")},
}


def fitted(variant: str, case: Case) -> ConveyorImputer:
    imputer = ConveyorImputer(**VARIANTS[variant], group=case.source.group, time=case.source.time)
    return imputer.fit(case.fitted_rows)
