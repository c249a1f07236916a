"""From the sites' exports to a network's results, in hindsight and live alike."""
