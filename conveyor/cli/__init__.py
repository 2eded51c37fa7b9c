"""The `conveyor` command. Nothing heavy is imported until the arguments have been parsed."""
