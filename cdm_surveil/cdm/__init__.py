"""Connections, dialects, cohorts and extraction. All SQL runs here."""
