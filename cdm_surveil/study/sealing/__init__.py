"""Sealed sums: zips whose numbers are noise until every member's is added. docs/sealed-sums.md has the scheme."""
