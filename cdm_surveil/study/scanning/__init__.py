"""From a scan's events to its rows: clusters, their calibration, and the findings that they fold into."""
