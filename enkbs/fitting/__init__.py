"""Parameters by maximum likelihood, with their uncertainty."""
