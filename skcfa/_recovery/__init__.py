"""From measurements to images: ``recover_batch``, and the solvers that it runs."""
