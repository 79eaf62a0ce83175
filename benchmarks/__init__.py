"""Measurements of edgebp. Run them from the checkout, with the `test` extra: docs/speed.md."""
