"""Measurements of speed, memory and latency, each beside a peer."""
