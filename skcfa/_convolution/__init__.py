"""The convolution operator, its adjoint, and the compiled kernels behind them."""
