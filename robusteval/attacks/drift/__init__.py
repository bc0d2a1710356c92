"""The parts of the drift attacks. docs/sparse-drift.md describes them."""
