"""The design of the Kalman filter, and the sensor that it is for."""
