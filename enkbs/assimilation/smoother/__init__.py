"""The smoother: the filter records a regression between successive times, and it walks back."""
