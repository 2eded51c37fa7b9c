"""The fitted model in the user's units: its stored parts, its operations and `Calculator`."""
