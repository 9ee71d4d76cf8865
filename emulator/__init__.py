"""Emulated links, in real and in virtual time."""
