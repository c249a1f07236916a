"""The standing test: under every pair of options, a large harm is announced, or unwatched for a reason not its own."""
