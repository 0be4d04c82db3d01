"""The everyday drivers: QR, SVD and least squares that never break down."""
