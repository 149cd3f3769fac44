"""The general method: its step, network, pyramid, preconditioner and conditions."""

from lpd.ct.methods.general.method import General

__all__ = ["General"]
