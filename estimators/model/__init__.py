"""The one measurement model, which the static estimators, the tracker and the bounds all share."""
