"""Scans for clusters of events in time."""
