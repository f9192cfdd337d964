"""From measurements to images: solvers, noise models, checks and the error map."""
