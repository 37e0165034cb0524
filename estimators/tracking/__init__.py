"""A Kalman filter on raw stamps, for moving nodes."""
