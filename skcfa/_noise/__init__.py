"""What lies between ``A x`` and the measurements: noise, clipping, offsets and faults.

``model`` holds the ``NoiseModel``, and ``estimate`` completes it. The estimate rests on one
marginal ``likelihood``, which is taken along the ``directions`` of a whole capture or in the
``tiles`` of a picture. ``captures`` pools those patches, and ``search`` finds the ``law`` that
suits them best. ``faults`` tests single directions under the same priors. A solver then narrows the
plausible ``interval`` of levels with measurements that are ``held_out``.
"""
