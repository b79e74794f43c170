"""The life of a run, and of the other work that goes to a cluster: studies and calibration."""
