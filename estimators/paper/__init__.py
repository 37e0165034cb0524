"""The paper's estimators for one sensor on straight clocks, solved for many logs at once."""
