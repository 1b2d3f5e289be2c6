"""Fields on a grid: its axes, neighbours and derivatives, and correlation in space."""
