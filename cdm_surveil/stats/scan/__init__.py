"""Scans for clusters of events in time, of one outcome or over a hierarchy."""
