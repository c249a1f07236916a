"""Stand-ins for four warehouses, under their real SQLAlchemy dialects.

Each keeps its tables in DuckDB, refuses what its server is documented to refuse, and gives values in its driver's
types. Each replaces the step by which its driver would sign in, so none ever connects or looks for credentials.
"""
