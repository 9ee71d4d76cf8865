"""Anabranch beside kernel MPTCP, one link's TCP and the limit, over packet-level links."""
