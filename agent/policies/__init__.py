"""The allocation policies, one a module."""
