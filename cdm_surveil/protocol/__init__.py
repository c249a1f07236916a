"""The protocol's models, and the reading of a protocol file."""

from .model import Protocol
from .reader import load_protocol

__all__ = ["Protocol", "load_protocol"]
