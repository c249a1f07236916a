"""The path from evidence to decisions, which every command shares."""
