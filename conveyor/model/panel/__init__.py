"""Panel data: rows that belong to a group, such as a patient, and are ordered in time."""
