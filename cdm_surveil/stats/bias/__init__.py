"""Systematic error: fitted to negative controls, and taken out of an estimate."""
