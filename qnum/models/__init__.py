"""The models, linear and two-stage, and the one way in which all are simulated and verified."""
