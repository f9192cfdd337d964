"""What lies between ``A x`` and the measurements: noise, offsets and faults."""
