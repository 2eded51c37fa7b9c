"""Upgrading a state dict of an earlier format to the current one."""

from typing import Any

from conveyor import former


def rename_state(structure: Any, tensors: dict[str, Any], old_key: str, new_key: str) -> Any:
    """A structure of format 1 or 2 under today's names. Its tensors are renamed in place."""
    if isinstance(structure, list):
        return [
            rename_state(item, tensors, f"{old_key}{index}.", f"{new_key}{index}.")
            for index, item in enumerate(structure)
        ]
    if "shape" in structure and old_key[:-1] in tensors:
        tensors[new_key[:-1]] = tensors.pop(old_key[:-1])
    if "part" not in structure:
        return structure
    class_name = former.RENAMED_CLASSES.get(structure["part"], structure["part"])
    new_names = former.RENAMED_ATTRIBUTES.get(class_name, {})
    arguments = {}
    for old_name, value in structure["arguments"].items():
        new_name = new_names.get(old_name, old_name)
        arguments[new_name] = rename_state(value, tensors, f"{old_key}{old_name}.", f"{new_key}{new_name}.")
    return {"part": class_name, "arguments": arguments}
