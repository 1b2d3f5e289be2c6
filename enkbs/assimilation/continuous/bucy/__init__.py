"""The paper's ensemble Kalman-Bucy filter and smoother, exactly as published."""
