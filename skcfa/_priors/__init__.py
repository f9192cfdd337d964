"""Priors on images. Each denoiser has its forward pass, backward pass and training here."""
