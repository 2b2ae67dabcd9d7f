"""The Kalman filter and its linearized relatives."""
