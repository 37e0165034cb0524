"""The paper's estimators for one sensor on affine clocks, solved for many logs at once."""
