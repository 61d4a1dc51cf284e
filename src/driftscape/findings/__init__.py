"""Screens for what fakes or hides structure. They work from the data alone, whatever model is fitted."""

from driftscape.findings.aside import keeping_all, set_aside
from driftscape.findings.screening import families_of, in_brief, screen, without_linked_blocks

__all__ = ["families_of", "in_brief", "keeping_all", "screen", "set_aside", "without_linked_blocks"]
