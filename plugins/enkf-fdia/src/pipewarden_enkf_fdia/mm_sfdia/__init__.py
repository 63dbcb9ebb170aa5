"""The `mm-sfdia` detector: a bank of local ensemble Kalman filters."""
