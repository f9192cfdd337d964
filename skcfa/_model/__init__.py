"""What ``fit`` found, frozen and typed. It recovers, encodes and pools a batch."""
