"""The general method: its step, network, pyramid, preconditioner and conditions."""

from lpd.methods.general.method import General

__all__ = ["General"]
