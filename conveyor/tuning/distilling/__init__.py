"""Knowledge distillation: training a dense conveyor, the student, to fill as another model does."""
