"""A softmax classifier, trained jointly with a compressive transformer's filters."""

import copy
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.base import ClassifierMixin, clone
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags
from sklearn.utils._param_validation import StrOptions
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from skcfa._estimators.compressive import CompressiveCFATransformer
from skcfa._estimators.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    Constraints,
    Seed,
    changed_names,
    refuse_changes,
)
from skcfa._estimators.stored import StoredEstimator
from skcfa._inputs.containers import count_samples
from skcfa._runtime.types import Array
from skcfa._storage.schema import State
from skcfa._supervised.labels import Labels
from skcfa.sensing._resolve import SensingLike


class CFAClassifier(ClassifierMixin, StoredEstimator):
    """Classify images from their compressed measurements, and recover them too.

    The labels' loss, times ``supervision``, is added to that of each thing that ``fit`` trains: the
    patterns where they are learned, the decoder that recovers small images from few measurements,
    and the features' filters. A softmax is then fitted to the features. With 1,000 images or more,
    some are held out of all that, to calibrate it.

    Parameters
    ----------
    transformer : CompressiveCFATransformer or DeepCFATransformer, optional
        It is cloned; by default, ``CompressiveCFATransformer()``. Its parameters can be set
        after ``fit`` too, as with ``set_params(transformer__input="measurements")``.
    C : float, default=1.0
        The inverse of the penalty on the softmax's weights, as in ``LogisticRegression``.
    supervision : float, default=10.0
        The weight of the mean cross-entropy, against the log of the squared error, or the
        filters' relative change, squared. With learned patterns it trades PSNR for accuracy. At 0
        the transformer never sees the labels.
    class_weight : dict, "balanced" or None, default=None
        A factor on the weight of each class's images, as in ``LogisticRegression``.
    random_state : int, RandomState or None, default=None
        Replaces the transformer's, unless it is None.

    Attributes
    ----------
    transformer_ : CompressiveCFATransformer or DeepCFATransformer
        The fitted transformer.
    classes_ : ndarray of shape (n_classes,)
        The labels.
    coef_ : ndarray of shape (n_classes, n_columns)
        The softmax's weights; one row for two classes.
    intercept_ : ndarray of shape (n_classes,)
        Its bias; one entry for two classes.
    n_features_in_ : int
        The number of values in a row of the X of ``fit``.

    Examples
    --------
    >>> from skcfa import CFAClassifier, CompressiveCFATransformer
    >>> from skcfa.datasets import load_mnist_sample
    >>> X, y = load_mnist_sample(return_X_y=True)
    >>> cfa = CompressiveCFATransformer(csr=0.3, max_iter=10, random_state=0)
    >>> classifier = CFAClassifier(cfa).fit(X[:50], y[:50])
    >>> classifier.predict_proba(X[-3:]).shape, classifier.reconstruct(X[-3:]).shape
    ((3, 10), (3, 28, 28))
    """

    _parameter_constraints: ClassVar[Constraints] = {
        "transformer": [None, CompressiveCFATransformer],
        "C": [POSITIVE],
        "supervision": [NON_NEGATIVE],
        "class_weight": [None, dict, StrOptions({"balanced"})],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        transformer: CompressiveCFATransformer | None = None,
        *,
        C: float = 1.0,
        supervision: float = 10.0,
        class_weight: dict[object, float] | str | None = None,
        random_state: Seed = None,
    ) -> None:
        self.transformer = transformer
        self.C = C
        self.supervision = supervision
        self.class_weight = class_weight
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.three_d_array = True
        tags.classifier_tags.poor_score = True  # It measures only a part of a small table.
        return tags

    def set_params(self, **params: object) -> "CFAClassifier":
        """Set parameters. ``transformer__csr`` and the like work with the default transformer too.

        Parameters
        ----------
        **params : dict
            Values by name.

        Returns
        -------
        self : CFAClassifier
            The classifier.
        """
        nested = any(name.startswith("transformer__") for name in params)
        if nested and params.get("transformer", self.transformer) is None:
            params["transformer"] = CompressiveCFATransformer()
        super().set_params(**params)
        return self

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sensing: SensingLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> "CFAClassifier":
        """Learn the filters and the softmax.

        Parameters
        ----------
        X : array-like
            Images or measurements, as the transformer's ``input`` says.
        y : array-like of shape (n,)
            Labels of any type.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.
        sample_weight : array-like of shape (n,), optional
            Each image's weight in the classifier's loss. Only their ratios count, and an image of
            weight 0 is not used at all.

        Returns
        -------
        self : CFAClassifier
            The fitted classifier.
        """
        self._validate_params()
        classes, labels = self._read_labels(y, count_samples(X))
        weights = self._read_weights(sample_weight, classes, labels)
        cfa = clone(self._template)
        if self.random_state is not None:
            cfa.set_params(random_state=self.random_state)
        cfa._validate_params()
        if self.supervision and cfa.features != "pooled":
            raise ValueError(
                'Labels reach the filters through features="pooled". Set that, or supervision=0.'
            )
        used = np.flatnonzero(np.bincount(labels, weights))
        numbered = Labels(
            np.searchsorted(used, labels),
            weights,
            C=self.C,
            supervision=self.supervision,
            count=len(used),
        )
        self.coef_, self.intercept_ = cfa._fit_with_labels(X, sensing, numbered)
        self.transformer_ = cfa
        self.classes_ = classes[used]
        self._fitted_with = self.get_params(deep=False)
        # The transformer's parameters as they were, so that later changes can be passed on.
        self._nested: dict[str, object] = self._template.get_params(deep=False)
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
            if hasattr(cfa, name):
                setattr(self, name, getattr(cfa, name))
        return self

    def _read_labels(self, y: ArrayLike, n: int) -> tuple[Array, Array]:
        y = np.asarray(validate_data(copy.copy(self), y=y))
        check_classification_targets(y)
        if len(y) != n:
            raise ValueError(f"X has {n} samples, but y has {len(y)} labels. Give one for each.")
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError("y holds only one class, but a classifier needs at least two.")
        return classes, labels

    def _read_weights(
        self, sample_weight: ArrayLike | None, classes: Array, labels: Array
    ) -> Array:
        weights = np.array(
            _check_sample_weight(sample_weight, labels, dtype=np.float64, ensure_non_negative=True)
        )
        totals = np.bincount(labels, weights)
        if self.class_weight == "balanced":
            weights *= totals.sum() / np.count_nonzero(totals) / np.where(totals, totals, 1)[labels]
        elif self.class_weight:
            weights *= compute_class_weight(self.class_weight, classes=classes, y=classes[labels])[
                labels
            ]
        if not (weights >= 0).all() or np.count_nonzero(np.bincount(labels, weights)) < 2:
            raise ValueError(
                "The weights must not be negative, and must be above zero for at least two "
                "classes. Check sample_weight and class_weight."
            )
        return weights

    @property
    def _template(self) -> CompressiveCFATransformer:
        return CompressiveCFATransformer() if self.transformer is None else self.transformer

    def __getstate__(self) -> State:
        state = super().__getstate__()
        if "_nested" in state:
            names = changed_names(self._nested, self._template.get_params(deep=False))
            state["_nested"] = {name: self._nested[name] for name in names}
        return state

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        if "transformer_" in state:
            self._nested = self._template.get_params(deep=False) | self._nested

    def _fitted_transformer(self) -> CompressiveCFATransformer:
        """Return the fitted transformer, with any of its parameters that were set after ``fit``."""
        check_is_fitted(self)
        now = self._template.get_params(deep=False)
        is_same_kind = now.keys() == self._nested.keys()
        refuse_changes(
            self._changed() - ({"transformer"} if is_same_kind else set()), self._fitted_with
        )
        names = changed_names(self._nested, now)
        # The softmax suits only the kind of features that it was fitted to.
        refuse_changes(names & {"features"}, self._nested)
        cfa: CompressiveCFATransformer = copy.copy(self.transformer_)
        cfa.set_params(**{name: now[name] for name in names})
        return cfa

    def _logits(self, X: ArrayLike, sensing: SensingLike | None) -> Array:
        features = np.asarray(self._fitted_transformer().transform(X, sensing=sensing))
        logits = features @ self.coef_.T + self.intercept_
        return np.asarray(logits if len(self.classes_) > 2 else np.hstack([0 * logits, logits]))

    def predict_proba(self, X: ArrayLike, sensing: SensingLike | None = None) -> Array:
        """Return each class's probability.

        Parameters
        ----------
        X : array-like
            Images or measurements, as the transformer's ``input`` says.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.

        Returns
        -------
        probabilities : ndarray of shape (n, n_classes)
            In the order of ``classes_``.
        """
        return np.asarray(softmax(self._logits(X, sensing), axis=1))

    def predict(self, X: ArrayLike, sensing: SensingLike | None = None) -> Array:
        """Return the likeliest labels.

        Parameters
        ----------
        X : array-like
            Images or measurements, as the transformer's ``input`` says.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.

        Returns
        -------
        labels : ndarray of shape (n,)
            Taken from ``classes_``.
        """
        best = self._logits(X, sensing).argmax(axis=1)
        return np.asarray(self.classes_[best])

    def reconstruct(
        self,
        X: ArrayLike,
        image_shape: tuple[int, ...] | None = None,
        sensing: SensingLike | None = None,
        *,
        return_std: bool = False,
    ) -> Any:
        """Recover images, as the transformer's ``reconstruct`` does.

        Parameters
        ----------
        X : array-like
            Images or measurements, as the transformer's ``input`` says.
        image_shape : tuple of int, optional
            The images' shape, if it is not that of ``fit`` and X is flat.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.
        return_std : bool, default=False
            Also return a map of the error.

        Returns
        -------
        images : ndarray of shape (n, h, w) or (n, h, w, channels)
            In the user's units.
        std : ndarray of the same shape
            With ``return_std``.
        """
        cfa = self._fitted_transformer()
        return cfa.reconstruct(X, image_shape, sensing, return_std=return_std)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        sensing: SensingLike | None = None,
    ) -> float:
        """Return the share of the labels that are predicted correctly.

        Parameters
        ----------
        X : array-like
            Images or measurements, as the transformer's ``input`` says.
        y : array-like of shape (n,)
            The true labels.
        sample_weight : array-like of shape (n,), optional
            The weight of each.
        sensing : array-like of shape (n, M, N), optional
            A matrix or an operator for each row of X.

        Returns
        -------
        accuracy : float
            From 0 to 1.
        """
        return float(accuracy_score(y, self.predict(X, sensing), sample_weight=sample_weight))
