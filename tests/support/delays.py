"""Paths for the planner's tests."""

from anabranch.planner import Exponential


def exponential(*rates):
    return [Exponential(rate) for rate in rates]
