"""Deciding whether a fit can be trusted."""
