"""The one decision engine: evidence in; estimates, the alert and the supporting rules out.

It knows no database, file or protocol. `decide_look` takes one look, and `decide_study` folds it over many.
"""

from .history import History
from .look import Decisions, decide_look, decide_study
from .rules import Rules

__all__ = ["Decisions", "History", "Rules", "decide_look", "decide_study"]
