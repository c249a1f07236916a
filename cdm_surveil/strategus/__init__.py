"""A Strategus analysis specification, as a folder of protocols.

`reading` opens the file, and `settings` keeps what is decided about each of its values. `cohort_method` and
`case_series` make `comparisons` from the cohorts of `catalogue`. `drafts` groups those into protocols, `table` accounts
for every value, and `folder` writes it all.
"""
