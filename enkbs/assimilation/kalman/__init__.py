"""The likelihood of a linear model, by a Kalman filter on its exact transitions."""
