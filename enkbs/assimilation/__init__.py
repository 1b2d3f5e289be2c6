"""The ensemble filter and smoother, their exact counterparts, and diagnostics."""
