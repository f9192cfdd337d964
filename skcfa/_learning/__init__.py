"""Learning: of filters, of the prior, of layers, and of the unrolled solver."""
