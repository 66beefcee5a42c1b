"""The schedule that users see: a profile that can be saved and loaded."""

from __future__ import annotations

from phsim.core.schedule import Profile


class Schedule(Profile):
    """The values of an input over time."""
