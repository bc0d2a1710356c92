"""The demo's digits and network."""
