"""What is believed of an image before it is measured: one term a file."""
