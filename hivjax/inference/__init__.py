"""Ways of running a log density. They know nothing of HIV."""
