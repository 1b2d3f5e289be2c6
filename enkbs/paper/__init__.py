"""What is peculiar to the paper: set-ups, printed values, layouts."""
