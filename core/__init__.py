"""Anabranch uploads a stream or files over every path a device has."""

from anabranch.errors import AnabranchError, ConfigError, PolicyError, UploadError

__all__ = ["AnabranchError", "ConfigError", "PolicyError", "UploadError"]
__version__ = "1.0.0"
