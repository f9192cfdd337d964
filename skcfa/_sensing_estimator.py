"""The methods of a fitted transformer that works through measurements."""

import math
import uuid
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import check_is_fitted

from skcfa._base import COUNT, SEQUENCE, ConvolutionalTransformer
from skcfa._geometry import check_image_shape
from skcfa._inputs import Samples, check_value_range, count_samples, read_measurements
from skcfa._jobs import CompressiveJob, Job, Output
from skcfa._parallel import Workers
from skcfa._solvers.gaussian import gaussian_of
from skcfa._solvers.problems import Recovery
from skcfa._solvers.split import Prior
from skcfa._typing import Array
from skcfa.sensing._camera import Camera
from skcfa.sensing._resolve import count_measurements, draw_sensing, read_per_image, read_sensing

_NAMES = ("gaussian", "hadamard", "mask")
_MEASURED_VALUES = 2**22


class SensingTransformer(ConvolutionalTransformer):
    """The sensing's parameters, and everything that follows ``fit``."""

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **ConvolutionalTransformer._parameter_constraints,
        "csr": [Real],
        "input": [StrOptions({"images", "measurements"})],
        "learn_from": [StrOptions({"auto", "images", "measurements"})],
        "value_range": [StrOptions({"auto"}), None, *SEQUENCE],
        "noise": [StrOptions({"auto"}), Interval(Real, 0, np.inf, closed="left")],
        "prior": [StrOptions({"adaptive", "l1"})],
        "solver": [StrOptions({"admm", "unrolled"})],
        "unrolled_steps": [COUNT],
        "sensing": "no_validation",
        "dictionary": "no_validation",
    }
    _width_hint = 'If X holds measurements rather than images, set input="measurements".'

    # What ``fit`` leaves for the methods here. All of it is plain data, since it is pickled.
    value_range_: tuple[float, float] | None
    _prior: dict[str, float] | None  # The fields of a ``Prior``.
    _statistics: dict[str, Any] | None  # Those of a ``Learned`` Gaussian.
    _network: dict[str, Array] | None  # The unrolled solver's weights.
    _emphasis: Any  # A factor on each filter.
    _kept: Array | None  # The images that ``partial_fit`` remembers.

    def _validate_params(self) -> None:
        super()._validate_params()
        if not 0 < self.csr <= 1:
            hint = f" For {self.csr}%, set csr={self.csr / 100:g}." if 1 < self.csr <= 100 else ""
            raise ValueError(f"csr={self.csr} is not a share of the pixels, in (0, 1].{hint}")
        if self.sensing is None or (isinstance(self.sensing, str) and self.sensing not in _NAMES):
            raise ValueError(
                f"sensing={self.sensing!r} is not valid: give one of {_NAMES}, a matrix, a "
                "LinearOperator or a BlockSensing."
            )
        if not isinstance(self.value_range, str):
            check_value_range(self.value_range)
        if self.solver == "unrolled" and self.prior == "l1":
            raise ValueError(
                'solver="unrolled" learns its own prior, so it needs prior="adaptive".'
            )

    def _set_camera(self, own: list[Any] | None, given: Any) -> None:
        """Fix the sensing: ``own`` for each image, else the one ``given``, else a drawn one."""
        self._sensing_name = self.sensing if not own and given is None else None
        self._csr, self._token = float(self.csr), uuid.uuid4().hex
        if self._sensing_name:
            self.sensing_ = draw_sensing(self.sensing, self._csr, self.image_shape_, self._seed)
        else:
            count_measurements(own[0] if own else given, self.image_shape_)
            self.sensing_ = None if own else given

    def _given_sensing(self) -> Any:
        return None if isinstance(self.sensing, str) else read_sensing(self.sensing)

    @property
    def _camera(self) -> Camera:
        return Camera(
            self._token, self.sensing_, self.image_shape_, self._sensing_name, self._csr, self._seed
        )

    @property
    def _recovery(self) -> Recovery:
        filters = self._filters * self._emphasis
        prior = None if self._prior is None else Prior(**self._prior)
        settings = self._settings(self.eta_ if self._auto_eta else self.eta)
        return Recovery(filters, settings, gaussian_of(self._statistics), prior, self._network)

    def _job(self, output: Output) -> Job:
        coding, measured = self._coding(self._filters), self.input == "measurements"
        return CompressiveJob(
            output, self.scale_, coding, self._grid, self._camera, self._recovery, measured
        )

    def _own_sensing(self, sensing: Any, n: int) -> list[Any] | None:
        if sensing is None and self.sensing_ is None:
            raise ValueError(
                "Each image had its own matrix in fit, so there is no shared one. Pass "
                "sensing=matrices here too."
            )
        return None if sensing is None else read_per_image(sensing, n)

    def _count(self, image_shape: tuple[int, ...], own: list[Any] | None) -> int:
        return count_measurements(
            own[0] if own else self._camera.sensing_for(image_shape), image_shape
        )

    def _read_input(
        self, X: Any, image_shape: Any, sensing: Any, resize: bool, measured: bool
    ) -> tuple[Samples, list[tuple[int, ...]], list[Any] | None]:
        if not measured:
            samples = self._read(X, image_shape, resize=resize)
            own = self._own_sensing(sensing, len(samples))
            for shape in set(samples.shapes):
                self._count(shape, own)
            return samples, list(samples.shapes), own
        shape = check_image_shape(image_shape) or self.image_shape_
        self._check_channels(shape)
        if self._fitted_on_measurements:
            self._check_names(X)
        own = self._own_sensing(sensing, count_samples(X))
        samples = read_measurements(X, self._count(shape, own), type(self).__name__)
        if not own:
            data, _ = self._camera.observe(samples.rows(slice(8)) / self.scale_, shape, None, True)
            self._check_units(2 * float(np.sqrt(np.mean(data.astype(np.float64) ** 2))))
        return samples, [shape], own

    def _prepare(
        self, X: Any, image_shape: Any, sensing: Any, resize: bool
    ) -> tuple[Samples, list[tuple[int, ...]], list[Any] | None]:
        return self._read_input(X, image_shape, sensing, resize, self.input == "measurements")

    def measure(self, images: ArrayLike, sensing: Any = None) -> Any:
        """Simulate the camera, without noise.

        Parameters
        ----------
        images : array-like
            Images, of any size that the sensing allows.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each image.

        Returns
        -------
        measurements : ndarray of shape (n, M)
            A list if the sizes differ. They are float32 only if the images are.
        """
        check_is_fitted(self)
        samples, shapes, own = self._read_input(images, None, sensing, True, measured=False)
        first = samples.source[0] if isinstance(samples.source, list) else samples.source
        dtype = np.float32 if first.dtype.type is np.float32 else np.float64
        most = 1 if samples.ragged else max(_MEASURED_VALUES // math.prod(shapes[0]), 1)
        parts = [
            self._camera.measure(
                samples.rows(batch), shapes[batch.start % len(shapes)], own and own[batch]
            ).astype(dtype, order="C")
            for batch in Workers(1).split(len(samples), most)
        ]
        return [part[0] for part in parts] if samples.ragged else np.concatenate(parts)

    def transform(self, X: ArrayLike, sensing: Any = None) -> Array:
        """Recover images, and return their features.

        Parameters
        ----------
        X : array-like
            Images or measurements, as ``input`` says.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.

        Returns
        -------
        features : ndarray of shape (n, n_columns)
            Pooled responses to the recovered images, or the flattened codes.
        """
        return self._transform(X, sensing)

    def encode(self, X: ArrayLike, sensing: Any = None) -> Any:
        """Recover images, and return their sparse codes.

        Parameters
        ----------
        X : array-like
            Images or measurements, as ``input`` says.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.

        Returns
        -------
        codes : ndarray of shape (n, n_filters, h + fh - 1, w + fw - 1)
            With ``prior="l1"`` they decode to ``reconstruct(X)``. With the adaptive prior they
            are the codes of that image, and decode to a sparse approximation of it.
        """
        return self._run("codes", X, sensing=sensing)

    def reconstruct(
        self, X: ArrayLike, image_shape: tuple[int, ...] | None = None, sensing: Any = None
    ) -> Any:
        """Recover images.

        Parameters
        ----------
        X : array-like
            Images or measurements, as ``input`` says.
        image_shape : tuple of int, optional
            The images' shape, if it is not that of ``fit`` and X is flat. A ``BlockSensing`` and
            the named sensings allow any size.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.

        Returns
        -------
        images : ndarray of shape (n, h, w) or (n, h, w, channels)
            In the user's units; a list if the sizes differ.
        """
        return self._run("images", X, image_shape, sensing)

    def score(self, X: ArrayLike, y: Any = None, sensing: Any = None) -> float:
        """Return the mean PSNR of the recovery, in dB, with ``scale_`` as the peak.

        With ``input="measurements"`` there is no truth to compare with. The images are then
        recovered from nine tenths of the measurements, and scored on predicting the rest.

        Parameters
        ----------
        X : array-like
            Images or measurements, as ``input`` says.
        y : None
            Ignored.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.

        Returns
        -------
        score : float
            Higher is better.
        """
        return float(self._run("score", X, sensing=sensing).mean())
