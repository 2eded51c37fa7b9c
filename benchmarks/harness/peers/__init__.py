"""The imputers that Conveyor is compared with. Each takes a `Case`, and gives its filled frame."""
