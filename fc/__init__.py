"""The fusion-center agent: receiver, node tracking, Kalman filter and allocation."""
