"""Small tools built on the estimators: calibration, schedule design, and ranges from single exchanges."""
