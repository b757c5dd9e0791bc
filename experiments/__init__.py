"""The papers' experiments. Run them all with `python -m experiments`."""
