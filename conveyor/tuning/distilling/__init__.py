"""Teaching a dense conveyor to fill as another model does."""
