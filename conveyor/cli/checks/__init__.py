"""What `conveyor check` tries on a device."""
