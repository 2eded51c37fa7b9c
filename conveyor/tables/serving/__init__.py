"""What an imputer needs in a service: its file, single records, and its fills as a graph."""
