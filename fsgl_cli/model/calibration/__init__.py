"""What --calibrate learns from held-out predictions: a curve, and prediction intervals."""
